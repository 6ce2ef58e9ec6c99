"""Make pools of workers from this machine's CPU cores and GPUs. Each worker is a thread."""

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
    """Start JAX's back ends, and return the messages of the errors that this caused.

    JAX would log a plugin's failure with its traceback. That entry is kept out of the log, so that
    the user can be told the reason in one line.
    """
    messages = []

    def intercept_errors(record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        while error:
            messages.append(str(error).strip())
            error = error.__cause__
        return not record.exc_info

    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(intercept_errors)
    try:
        jax.local_devices()
    except RuntimeError as error:
        messages.append(str(error))
    finally:
        logger.removeFilter(intercept_errors)
    return messages


def _devices(platform: str) -> list[Any] | str:
    """Return JAX's devices for "cpu" or "gpu", or its reason for having none."""
    start_errors = _start_jax()
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError as error:
        return " ".join(start_errors) or str(error)


def has_cuda_plugin() -> bool:
    return any("cuda" in plugin.name for plugin in metadata.entry_points(group="jax_plugins"))


def cuda_failure() -> str | None:
    """Return a warning with JAX's reason, if CUDA is installed and did not start."""
    start_errors = _start_jax()
    if not start_errors or not has_cuda_plugin():
        return None
    reason = _devices("gpu")
    if not isinstance(reason, str):
        return None
    return f"CUDA did not start, so the work runs on the CPU. JAX says: {reason}"


def _no_device_error(platform: str, reason: str) -> InputError:
    if platform == "gpu" and not has_cuda_plugin():
        return InputError(
            "platform: JAX has no CUDA plugin. For an NVIDIA GPU, install it from a checkout with"
            " pip install '.[cuda]' (CUDA 12) or '.[cuda13]'; or use --platform cpu."
        )
    message = f"platform: JAX cannot use a {platform}. It says: {reason}"
    if platform == "gpu":
        message += " Check the driver with nvidia-smi, or use --platform cpu."
    return InputError(message.strip())


def _thread_pool(devices: list[Any], thread_count: int) -> Executor:
    """Return threads that each compute on one of the devices, which are dealt out in turn."""
    next_devices = itertools.cycle(devices)
    per_thread = threading.local()

    def take_device() -> None:
        # The context is never left, so it holds for as long as the thread lives.
        per_thread.context = jax.default_device(next(next_devices))
        per_thread.context.__enter__()

    return ThreadPoolExecutor(thread_count, thread_name_prefix="aoi_jax", initializer=take_device)


def _host_budget(memory: str | int | None) -> int:
    """Return the bytes of the host's memory that jobs may use. `memory` is the user's choice."""
    if memory is not None:
        return parse_bytes(memory)
    host_limit = host.host_memory()
    budget = host.default_budget(host_limit)
    if not budget:
        raise InputError(
            f"memory: this process may use {format_bytes(host_limit)}, and JAX alone needs most of"
            " that. Ask for 1GB or more, or set --memory."
        )
    return budget


def _gpu_budget(device: Any) -> int:
    """Return half of what JAX may allocate on a GPU. The rest allows for errors of estimate."""
    return (device.memory_stats() or {}).get("bytes_limit", host.host_memory()) // 2


def _pool(devices: list[Any], on_gpu: bool, count: int | None, memory: str | int | None) -> Workers:
    """Return a pool of `count` workers, or by default one for each GPU or core.

    JAX has one CPU device, unless the user asked it for more, so CPU threads share devices.
    """
    if count is None:
        count = len(devices) if on_gpu else host.cores()
    max_count = len(devices) if on_gpu else limits.MAX_CPU_DEVICES
    if not isinstance(count, int) or not 1 <= count <= max_count:
        raise InputError(f"devices: {count} is out of range. Use 1 to {max_count}.")
    budget = _host_budget(memory)
    return Workers(
        size=count,
        memory=budget,
        job_memory=budget,
        on_gpu=on_gpu,
        description=f"{count} x {devices[0].device_kind}",
        executor=functools.partial(_thread_pool, devices),
        gpu_memory=min(map(_gpu_budget, devices)) if on_gpu else 0,
    )


def local_workers(machine: Machine) -> list[Workers]:
    """Return the pool of the chosen platform, or if none is chosen, the CPU's and any GPUs'."""
    platform, count = machine.platform, machine.devices
    cpus = _devices("cpu")
    gpus = "" if platform == "cpu" else _devices("gpu")
    if isinstance(gpus, str):
        if platform == "gpu":
            raise _no_device_error("gpu", gpus)
        if isinstance(cpus, str):
            raise _no_device_error("cpu", cpus)
        return [_pool(cpus, False, count, machine.memory)]
    if isinstance(cpus, str):  # `JAX_PLATFORMS` can leave the CPU out.
        return [_pool(gpus, True, count, machine.memory)]
    if platform == "gpu":
        cpu_pool = _pool(cpus, False, None, machine.memory)
        return [_pool(gpus, True, count, machine.memory)._replace(fallback=cpu_pool)]
    cpu_pool = _pool(cpus, False, count, machine.memory)
    # One number serves both pools, so it may be more than there are GPUs.
    gpu_pool = _pool(gpus, True, count and min(count, len(gpus)), machine.memory)
    return [cpu_pool, gpu_pool._replace(fallback=cpu_pool)]
