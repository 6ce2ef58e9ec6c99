"""Make a pool of workers from a dask.distributed cluster.

Jobs and results travel as messages, so the workers need no shared file system. Every worker must
run the same source of aoi_jax as this process, since its results are stored under our keys.

Workers compute on their CPUs unless the GPU is asked for. Several may share a machine, and JAX
takes most of a GPU's memory in each process that uses it.
"""

import functools
import importlib
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

from aoi_jax.compiler.runtime import on_the_cpu
from aoi_jax.config.units import format_bytes, parse_bytes
from aoi_jax.errors import InputError, RunError
from aoi_jax.storage import source_version
from aoi_jax.storage.source_version import __version__
from aoi_jax.sweep.execution import host
from aoi_jax.sweep.execution.workers import Machine, Workers
from aoi_jax.usercode import loading

_CONNECT_TIMEOUT_SECONDS = 10
_SECONDS_BETWEEN_CHECKS = 2
_MAX_STALL_SECONDS = 600  # a batch system may take this long to start new workers
_MIN_WORKER_BYTES = 600_000_000  # JAX itself needs most of this
_UNLIMITED_BYTES = 2**62


def _release() -> str:
    """Return a description of the code that this process runs, to compare with another's."""
    source_hash = source_version.running()[:12]
    return f"aoi_jax {__version__} (source {source_hash})"


def _mismatch_error(worker: str, worker_release: str, our_release: str) -> InputError:
    return InputError(
        f"scheduler: {worker} has {worker_release}, and this is {our_release}."
        " Install the same on every worker, and restart them after an edit."
    )


def _worker_processes(client: Any) -> dict[str, dict[str, Any]]:
    """Return what dask's scheduler knows of each worker process, by its address."""
    return client.scheduler_info(n_workers=-1)["workers"]


class _CheckingExecutor(Executor):
    """Sends each job with the user's policy files, and checks the worker's release around it.

    `sweep_id` makes a worker execute those files once for each sweep. `at_once` is not used, since
    dask decides how many jobs run at a time.
    """

    def __init__(self, client: Any, sweep_id: str, on_gpu: bool, at_once: int) -> None:
        self._on_gpu = on_gpu
        self._policy_files = loading.pack(sweep_id)
        self._executor = client.get_executor(pure=False)

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        import cloudpickle

        # `run_on_worker` is pickled with the variables that it uses, so it must not use `self`.
        our_release = _release()
        policy_files, on_gpu = self._policy_files, self._on_gpu

        def run_on_worker(pickled_job: bytes) -> Any:
            # This worker may have joined after the others were checked.
            if _release() != our_release:
                raise _mismatch_error("a new worker", _release(), our_release)
            try:
                # The user's classes can be unpickled only once their code is installed. That is
                # why the job is pickled here, and not by dask.
                with on_the_cpu():
                    loading.install(policy_files)
                    job_function, job_arguments = cloudpickle.loads(pickled_job)
            except ImportError as error:
                raise InputError(
                    f"scheduler: a worker lacks {error.name}. Install it on every worker."
                ) from None
            with nullcontext() if on_gpu else on_the_cpu():
                result = job_function(*job_arguments)
            if _release() != our_release:  # the job itself may have imported an edited module
                raise _mismatch_error("a worker", _release(), our_release)
            return result

        run_on_worker.__name__ = function.__name__  # dask shows this as the name of the task
        return self._executor.submit(run_on_worker, cloudpickle.dumps((function, arguments)))


class _WorkerMachine(NamedTuple):
    """What a worker process found out about the machine that it runs on."""

    memory_budget: int
    gpu_memory: int


def _check_workers(client: Any, platform: str) -> list[_WorkerMachine]:
    """Raise unless every worker runs our release, and return what each one's machine offers."""

    def describe_worker() -> tuple[str, int, int]:
        # A nested function is pickled with its code, so this also runs on a worker where aoi_jax is
        # older or missing. For the same reason it returns plain values.
        try:
            installed = importlib.import_module("aoi_jax")
        except ImportError:
            return "no aoi_jax", 0, 0
        try:
            from aoi_jax.sweep.execution import cluster, devices, workers
        except ImportError:
            return f"aoi_jax {installed.__version__}", 0, 0
        try:
            (pool,) = devices.local_workers(workers.Machine(devices=1, platform=platform))
        except InputError as error:
            raise InputError(f"scheduler: on a worker, {error}") from None
        return cluster._release(), pool.memory, pool.gpu_memory

    machines = []
    for address, (release, *budgets) in client.run(describe_worker).items():
        if release != _release():
            raise _mismatch_error(f"the worker at {address}", release, _release())
        machines.append(_WorkerMachine(*budgets))
    return machines


class _StallWatch:
    """Notices when no worker can take a job, because all have left or dask has paused them all.

    Call it often while waiting. It warns when a stall begins, and raises if the stall lasts.
    """

    def __init__(self, client: Any, warn: Callable[[str], None]) -> None:
        self._client = client
        self._warn = warn
        self._last_check = 0.0
        self._stalled_since: float | None = None

    def __call__(self) -> None:
        now = time.monotonic()
        if now < self._last_check + _SECONDS_BETWEEN_CHECKS:
            return
        self._last_check = now
        processes = _worker_processes(self._client).values()
        if any(process.get("status", "running") == "running" for process in processes):
            self._stalled_since = None
            return
        if processes:
            problem = "every worker has paused for lack of memory. Raise their --memory-limit."
        else:
            problem = "the cluster has no workers. Start some."
        if self._stalled_since is None:
            self._stalled_since = now
            self._warn(f"{problem} Waiting for up to {_MAX_STALL_SECONDS / 60:g} minutes.")
        elif now > self._stalled_since + _MAX_STALL_SECONDS:
            raise RunError(f"{problem} Then run the same command again; finished work is kept.")


def _connect(scheduler: Any) -> Any:
    """Return a `distributed.Client`: a new one for an address, or else the one that is given."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "scheduler: needs the cluster extra. From a checkout: pip install '.[cluster]'"
        ) from None
    if not isinstance(scheduler, str):
        return scheduler
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise InputError(
            f"scheduler: no dask scheduler answers at {scheduler}."
            " Give its address, like tcp://host:8786."
        ) from None


def _check_memory_limits(processes: dict[str, dict[str, Any]]) -> None:
    for address, process in processes.items():
        limit = process["memory_limit"] or 0  # dask gives None or 0 if there is no limit
        if 0 < limit < _MIN_WORKER_BYTES:
            raise InputError(
                f"scheduler: the worker at {address} may use {format_bytes(limit)}, too little for"
                " JAX. Start workers with --memory-limit 1GB or more."
            )


def _default_job_memory(
    processes: dict[str, dict[str, Any]], machines: list[_WorkerMachine]
) -> int:
    """Return the bytes that a job can count on, whichever worker's thread it is given to."""
    machine_budget = min(machine.memory_budget for machine in machines)
    thread_budgets = []
    for process in processes.values():
        process_budget = host.default_budget(process["memory_limit"] or _UNLIMITED_BYTES)
        thread_budgets.append(min(machine_budget, process_budget) // process["nthreads"])
    return min(thread_budgets)


def _pool(client: Any, machine: Machine, warn: Callable[[str], None]) -> Workers:
    """Wait for a first worker, and return the pool. `machine.memory` is the limit for one job."""
    watch = _StallWatch(client, warn)
    while not (processes := _worker_processes(client)):
        watch()
        time.sleep(0.1)
    _check_memory_limits(processes)
    machines = _check_workers(client, machine.platform or "cpu")
    if machine.memory is None:
        job_memory = _default_job_memory(processes, machines)
    else:
        job_memory = parse_bytes(machine.memory)
    threads = [process["nthreads"] for process in processes.values()]
    executor = functools.partial(_CheckingExecutor, client, uuid.uuid4().hex)
    on_cpus = Workers(
        size=sum(threads),
        memory=sum(threads) * job_memory,
        job_memory=job_memory,
        on_gpu=False,
        description=f"{sum(threads)} x cpu (dask)",
        executor=functools.partial(executor, False),
        watch=watch,
    )
    if machine.platform != "gpu":
        return on_cpus
    return on_cpus._replace(
        on_gpu=True,
        description=f"{sum(threads)} x gpu (dask)",
        executor=functools.partial(executor, True),
        gpu_memory=min(each.gpu_memory for each in machines) // max(threads),
        fallback=on_cpus,
    )


@contextmanager
def cluster_workers(machine: Machine, warn: Callable[[str], None]) -> Iterator[list[Workers]]:
    """Connect to a cluster, and yield a list of its one pool.

    `machine.scheduler` is an address, or a `distributed.Client`, which is left open afterwards.
    """
    if machine.devices is not None:
        raise InputError("scheduler: a cluster's workers choose their own cores. Remove --devices.")
    client = _connect(machine.scheduler)
    try:
        yield [_pool(client, machine, warn)]
    finally:
        if client is not machine.scheduler:
            client.close()
