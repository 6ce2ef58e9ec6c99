"""This machine's CPU cores and GPUs, as workers."""

import functools
import itertools
import logging
import threading
from concurrent.futures import Executor, ThreadPoolExecutor
from importlib import metadata
from typing import Any

import jax

from aoi_jax.config import limits
from aoi_jax.config.units import format_bytes, parse_bytes
from aoi_jax.errors import InputError
from aoi_jax.sweep.execution import host
from aoi_jax.sweep.execution.workers import Machine, Workers


@functools.cache
def _start_jax() -> list[str]:
    """Start JAX's back ends, and keep the errors that it would only log, with their tracebacks."""
    reasons, logger = [], logging.getLogger("jax._src.xla_bridge")

    def keep(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        while error:
            reasons.append(str(error).strip())
            error = error.__cause__
        return not record.exc_info

    logger.addFilter(keep)
    try:
        jax.local_devices()
    except RuntimeError as error:
        reasons.append(str(error))
    finally:
        logger.removeFilter(keep)
    return reasons


def _devices(platform: str) -> list[Any] | str:
    """The devices of a kind, or JAX's reason for having none."""
    reasons = _start_jax()
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError as error:
        return " ".join(reasons) or str(error)


def has_cuda_plugin() -> bool:
    return any("cuda" in plugin.name for plugin in metadata.entry_points(group="jax_plugins"))


def cuda_failure() -> str | None:
    """Why CUDA did not start, if it is installed and failed."""
    failed = _start_jax() and has_cuda_plugin() and isinstance(reason := _devices("gpu"), str)
    start = "CUDA did not start, so the work runs on the CPU."
    return f"{start} JAX says: {reason}" if failed else None


def _no_device(platform: str, reason: str) -> InputError:
    if platform == "gpu" and not has_cuda_plugin():
        return InputError(
            "platform: JAX has no CUDA plugin. For an NVIDIA GPU, install it from a checkout with"
            " pip install '.[cuda]' (CUDA 12) or '.[cuda13]'; or use --platform cpu."
        )
    mend = "Check the driver with nvidia-smi, or use --platform cpu." * (platform == "gpu")
    return InputError(f"platform: JAX cannot use a {platform}. It says: {reason} {mend}".strip())


def _workers(
    devices: list[Any], on_gpu: bool, count: int | None, memory: str | int | None
) -> Workers:
    """CPU threads share JAX's CPU devices. There is one, unless the user asked JAX for more."""
    most = len(devices) if on_gpu else limits.DEVICES
    count = (len(devices) if on_gpu else host.cores()) if count is None else count
    if not isinstance(count, int) or not 1 <= count <= most:
        raise InputError(f"devices: {count} is out of range. Use 1 to {most}.")
    budget = host.default_budget(limit := host.host_memory())
    if memory is None and not budget:
        fault = f"this process may use {format_bytes(limit)}, and JAX alone needs most of that."
        raise InputError(f"memory: {fault} Ask for 1GB or more, or set --memory.")
    if on_gpu:
        each = (devices[0].memory_stats() or {}).get("bytes_limit", limit)
        budget = min(budget, count * each // 2)
    budget = budget if memory is None else parse_bytes(memory)

    def executor(at_once: int) -> Executor:
        turns, held = itertools.cycle(devices), threading.local()

        def take_device() -> None:
            held.context = jax.default_device(next(turns))  # for this thread, as long as it lives
            held.context.__enter__()

        return ThreadPoolExecutor(at_once, "aoi_jax", take_device)

    description = f"{count} x {devices[0].device_kind}"
    return Workers(
        count, budget, budget // count if on_gpu else budget, on_gpu, description, executor
    )


def local_workers(machine: Machine) -> list[Workers]:
    """The workers of the chosen platform. With none chosen: the CPU's, and then any GPUs."""
    count, platform, memory, *_ = machine
    if platform not in (None, "cpu", "gpu"):
        raise InputError(f"platform: {platform!r} is not a kind of device. Use cpu or gpu.")
    found = {kind: _devices(kind) for kind in ([platform] if platform else ["cpu", "gpu"])}
    usable = {kind: devices for kind, devices in found.items() if not isinstance(devices, str)}
    if not usable:
        raise _no_device(platform or "cpu", str(found[platform or "cpu"]))
    if len(usable) == 2:  # `count` then counts GPUs, as far as there are any
        gpus = min(count, len(usable["gpu"])) if isinstance(count, int) else count
        cpus = _workers(usable["cpu"], False, count, memory)
        return [cpus, _workers(usable["gpu"], True, gpus, memory)]
    return [_workers(devices, kind == "gpu", count, memory) for kind, devices in usable.items()]
