"""Who does the work: a thread for each local device, or a dask.distributed cluster."""

import itertools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

import jax
import psutil

from aoi_jax import __version__, limits
from aoi_jax.errors import InputError
from aoi_jax.units import parse_bytes

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_CONNECT_SECONDS = 10


class Machine(NamedTuple):
    """Where the user asked for a sweep to run."""

    devices: int | None = None
    platform: str | None = None
    memory: str | int | None = None
    scheduler: Any = None


class Workers(NamedTuple):
    size: int
    memory: int  # for all of them together
    platform: str
    description: str
    executor: Callable[[int], Executor]  # for this many at once
    local: bool

    def room_for(self, job_bytes: int) -> int:
        """How many jobs of a size can run at once."""
        return max(1, min(self.size, self.memory // job_bytes))


def host_memory() -> int:
    """The machine's memory, or the container's or batch job's share of it."""
    sizes = [psutil.virtual_memory().total]
    for name in _CGROUP_LIMITS:
        if os.access(name, os.R_OK):
            with open(name) as file:
                sizes += [int(text) for text in file.read().split() if text.isdigit()]
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(megabytes):
        sizes.append(int(megabytes) * 2**20)
    return min(sizes)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _devices(platform: str | None) -> list[Any]:
    if platform not in (None, "cpu", "gpu"):
        raise InputError(f"platform: {platform!r} is not a kind of device. Use cpu or gpu.")
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        raise InputError(
            f"platform: JAX finds no {platform or 'device'} here. For an NVIDIA GPU, install the"
            " extra from a checkout, with pip install '.[cuda]'; or use --platform cpu."
        ) from None


def local_workers(count: int | None, platform: str | None, memory: str | int | None) -> Workers:
    """CPU threads share JAX's CPU devices. There is one, unless the user asked JAX for more."""
    devices = _devices(platform)
    on_cpu = devices[0].platform == "cpu"
    most = limits.DEVICES if on_cpu else len(devices)
    if count is None:
        count = _cores() if on_cpu else len(devices)
    if not isinstance(count, int) or not 1 <= count <= most:
        raise InputError(f"devices: {count} is out of range. Use 1 to {most}.")
    available = host_memory()
    if not on_cpu:
        each = (devices[0].memory_stats() or {}).get("bytes_limit", available)
        available = min(available, count * each)

    def executor(at_once: int) -> Executor:
        turns, held = itertools.cycle(devices), threading.local()

        def take_device() -> None:
            held.context = jax.default_device(next(turns))  # for this thread, as long as it lives
            held.context.__enter__()

        return ThreadPoolExecutor(at_once, "aoi_jax", take_device)

    budget = available // 2 if memory is None else parse_bytes(memory)
    description = f"{count} x {devices[0].device_kind}"
    return Workers(count, budget, devices[0].platform, description, executor, True)


def _describe_worker() -> tuple[str, str, int]:
    itself = local_workers(1, None, None)
    return __version__, itself.platform, itself.memory


@contextmanager
def cluster_workers(
    scheduler: Any, memory: str | int | None, warn: Callable[[str], None]
) -> Iterator[Workers]:
    """`scheduler` is an address or a `distributed.Client`. Work and results travel as messages."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "scheduler: needs the cluster extra. From a checkout: pip install '.[cluster]'"
        ) from None
    client = scheduler
    if isinstance(scheduler, str):
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError):
            raise InputError(
                f"scheduler: no dask scheduler answers at {scheduler}. Give its address, like"
                " tcp://host:8786."
            ) from None
    try:
        if not client.nthreads():
            warn("the cluster has no workers yet; waiting for one.")
            client.wait_for_workers(1)
        try:
            version, platform, device_memory = client.submit(_describe_worker, pure=False).result()
        except (ImportError, distributed.KilledWorker):
            version = "no"
        if version != __version__:
            raise InputError(
                f"scheduler: a worker has {version} aoi_jax, and this is {__version__}. Install the"
                " same on every worker."
            )
        machines = client.scheduler_info(n_workers=-1)["workers"].values()
        count = max(1, sum(machine["nthreads"] for machine in machines))
        limits = ((own["memory_limit"] or 2 * device_memory, own["nthreads"]) for own in machines)
        shares = (min(device_memory, limit // 2) // threads for limit, threads in limits)
        budget = count * (
            min(shares, default=device_memory) if memory is None else parse_bytes(memory)
        )
        executor, description = client.get_executor, f"{count} x {platform} (dask)"
        yield Workers(count, budget, platform, description, lambda _: executor(pure=False), False)
    finally:
        if client is not scheduler:
            client.close()


def open_workers(machine: Machine, warn: Callable[[str], None]) -> AbstractContextManager[Workers]:
    if machine.scheduler is None:
        return nullcontext(local_workers(*machine[:3]))
    if machine.devices is not None or machine.platform is not None:
        mend = "Remove --devices and --platform."
        raise InputError(f"scheduler: a cluster's workers choose their own devices. {mend}")
    return cluster_workers(machine.scheduler, machine.memory, warn)
