"""A dask.distributed cluster, as workers. Work and results travel as messages."""

import functools
import importlib
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any

from aoi_jax.config.units import format_bytes, parse_bytes
from aoi_jax.errors import InputError, RunError
from aoi_jax.policies.base import user_code
from aoi_jax.storage import keys, source_version
from aoi_jax.storage.source_version import __version__
from aoi_jax.sweep.execution import host
from aoi_jax.sweep.execution.workers import Machine, Workers

_CONNECT_SECONDS = 10
_WATCH_SECONDS = 2
_PATIENCE_SECONDS = 600  # a batch system may take this long to start new workers
_LEAST_WORKER_BYTES = 600_000_000


def _release() -> str:
    source = source_version.running()[:12]
    return f"aoi_jax {__version__} (numerics {keys.NUMERICS_VERSION}, source {source})"


def _mismatch(worker: str, theirs: str, ours: str) -> InputError:
    mend = "Install the same on every worker, and restart them after an edit."
    return InputError(f"scheduler: {worker} has {theirs}, and this is {ours}. {mend}")


class _CheckingExecutor(Executor):
    def __init__(self, client: Any, sweep: str, at_once: int) -> None:
        self._own_code = user_code.pack(sweep)
        self._executor = client.get_executor(pure=False)

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        import cloudpickle

        # A user's classes can be unpickled only once their code is there.
        expected, shipment, packed = _release(), self._own_code, cloudpickle.dumps(arguments)

        def checked(packed: bytes) -> Any:
            # A worker may join after the others were checked.
            if _release() != expected:
                raise _mismatch("a new worker", _release(), expected)
            try:
                user_code.install(shipment)
                arguments = cloudpickle.loads(packed)
            except ImportError as error:
                mend = "Install it on every worker."
                raise InputError(f"scheduler: a worker lacks {error.name}. {mend}") from None
            result = function(*arguments)
            if _release() != expected:  # the work itself may have imported an edited module
                raise _mismatch("a worker", _release(), expected)
            return result

        # Dask names the task after it. The first argument is the function that does the job.
        checked.__name__ = getattr(arguments[0], "__name__", "job")
        return self._executor.submit(checked, packed)


def _describe_workers(client: Any) -> list[tuple[bool, int]]:
    """Check every worker's release. Gives whether it has a GPU, and its machine's budget."""

    def describe() -> tuple[str, bool, int]:
        # This travels by value, so that it also runs where aoi_jax is older or missing.
        try:
            installed = importlib.import_module("aoi_jax")
        except ImportError:
            return "no aoi_jax", False, 0
        try:
            from aoi_jax.sweep.execution import cluster, devices, workers
        except ImportError:
            return f"aoi_jax {installed.__version__}", False, 0
        own = devices.local_workers(workers.Machine(devices=1))[-1]
        return cluster._release(), own.on_gpu, own.memory

    found = client.run(describe)
    for address, (release, _, _) in found.items():
        if release != _release():
            raise _mismatch(f"the worker at {address}", release, _release())
    return [own[1:] for own in found.values()]


class _Watch:
    """Notices when no worker can take a job: all have left, or dask has paused them all."""

    def __init__(self, client: Any, warn: Callable[[str], None]) -> None:
        self._client, self._warn = client, warn
        self._looked = 0.0
        self._stalled_since: float | None = None

    def __call__(self) -> None:
        if (now := time.monotonic()) < self._looked + _WATCH_SECONDS:
            return
        self._looked, workers = now, self._client.scheduler_info(n_workers=-1)["workers"].values()
        if any(worker.get("status", "running") == "running" for worker in workers):
            self._stalled_since = None
            return
        fault = "the cluster has no workers. Start some."
        if workers:
            fault = "every worker has paused for lack of memory. Raise their --memory-limit."
        if self._stalled_since is None:
            self._stalled_since = now
            self._warn(f"{fault} Waiting for up to {_PATIENCE_SECONDS / 60:g} minutes.")
        elif now > self._stalled_since + _PATIENCE_SECONDS:
            raise RunError(f"{fault} Then run the same command again; finished work is kept.")


def _connect(scheduler: Any) -> Any:
    try:
        import distributed
    except ImportError:
        mend = "From a checkout: pip install '.[cluster]'"
        raise InputError(f"scheduler: needs the cluster extra. {mend}") from None
    if not isinstance(scheduler, str):
        return scheduler
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        mend = "Give its address, like tcp://host:8786."
        raise InputError(f"scheduler: no dask scheduler answers at {scheduler}. {mend}") from None


def _workers(client: Any, memory: str | int | None, warn: Callable[[str], None]) -> Workers:
    watch = _Watch(client, warn)
    while not (processes := client.scheduler_info(n_workers=-1)["workers"]):
        watch()
        time.sleep(0.1)
    for address, process in processes.items():
        if 0 < (limit := process["memory_limit"] or 0) < _LEAST_WORKER_BYTES:
            fault = f"the worker at {address} may use {format_bytes(limit)}, too little for JAX."
            raise InputError(f"scheduler: {fault} Start workers with --memory-limit 1GB or more.")
    on_gpu, budgets = zip(*_describe_workers(client), strict=True)
    each = min(
        min(*budgets, host.default_budget(own["memory_limit"] or 2**62)) // own["nthreads"]
        for own in processes.values()
    )
    each = each if memory is None else parse_bytes(memory)
    count = sum(process["nthreads"] for process in processes.values())
    description = f"{count} x {'gpu' if all(on_gpu) else 'cpu'} (dask)"
    executor = functools.partial(_CheckingExecutor, client, uuid.uuid4().hex)
    return Workers(count, count * each, each, all(on_gpu), description, executor, watch)


@contextmanager
def cluster_workers(machine: Machine, warn: Callable[[str], None]) -> Iterator[list[Workers]]:
    """`machine.scheduler` is an address or a `distributed.Client`."""
    if machine.devices is not None or machine.platform is not None:
        mend = "Remove --devices and --platform."
        raise InputError(f"scheduler: a cluster's workers choose their own devices. {mend}")
    client = _connect(machine.scheduler)
    try:
        yield [_workers(client, machine.memory, warn)]
    finally:
        if client is not machine.scheduler:
            client.close()
