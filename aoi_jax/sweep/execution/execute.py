"""Hand jobs to their workers, and deal with each result as it arrives."""

import dataclasses
import itertools
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from typing import Any, NamedTuple, Protocol

import jax

from aoi_jax.errors import GpuFailed, RunError
from aoi_jax.sweep.execution.progress import Reporter
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.grouping import group_by

_POLL_SECONDS = 0.1
_MIN_CLUSTER_QUEUE = 256
_SECONDS_TO_NAME_A_TASK = 2


class Advance(Protocol):
    """A job calls this with the share of its work that it has done since the last call.

    `task` names what the job does until the next call, such as a solve, and is shown if that takes
    long. The call raises if the run has been stopped, which ends the job early.
    """

    def __call__(self, share: float, /, task: str = "") -> None: ...


class Job(NamedTuple):
    """One call of a function on a worker.

    Attributes:
        function: A function of `sweep/jobs.py`. It is given `arguments`, and then an `Advance`.
        arguments: They must be picklable, so that they can be sent to a cluster.
        workers: The pool that runs it.
        memory: The bytes of the host's memory that it needs.
        work: Its duration relative to the other jobs, for showing progress.
        finish: Called with the result, in the thread that called `execute`.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    workers: Workers
    memory: int
    work: float
    finish: Callable[[Any], None]


@dataclasses.dataclass
class _SubmittedJob:
    """A job that is queued or running, and how far it has come."""

    job: Job
    stopped: threading.Event
    share_done: float = 0.0
    task: tuple[str, float] = "", 0.0  # its name, and the time at which it began

    def advance(self, share: float, /, task: str = "") -> None:
        if self.stopped.is_set():
            raise CancelledError
        self.share_done += share
        self.task = task, time.monotonic()

    @property
    def long_task(self) -> str:
        name, began = self.task
        return name if time.monotonic() - began > _SECONDS_TO_NAME_A_TASK else ""

    @property
    def work_done(self) -> float:
        return self.job.work * min(self.share_done, 1)


def _ignore_progress(share: float, /, task: str = "") -> None:
    """The `Advance` of a job on a cluster, whose workers report only when a job is done."""


def execute(title: str, jobs: Sequence[Job], reporter: Reporter) -> None:
    """Run all the jobs, and show their progress under `title`.

    Pools run one after another, since a GPU's jobs need the host's cores and memory too.
    """
    for workers, pool_jobs in group_by(jobs, lambda job: job.workers).items():
        _execute_in_pool(f"{title} on {workers.description}", pool_jobs, workers, reporter)


def _execute_in_pool(title: str, jobs: Sequence[Job], workers: Workers, reporter: Reporter) -> None:
    at_once = workers.jobs_at_once(max(job.memory for job in jobs))
    # A short queue bounds the results held in memory. A cluster may grow, so it gets a longer one.
    max_submitted = max(4 * at_once, _MIN_CLUSTER_QUEUE) if workers.is_cluster else 2 * at_once
    total_work = sum(job.work for job in jobs)
    finished_work = 0.0
    waiting = iter(jobs)
    submitted: dict[Future[Any], _SubmittedJob] = {}
    stopped = threading.Event()
    executor = workers.executor(at_once)

    def submit(job: Job) -> None:
        entry = _SubmittedJob(job, stopped)
        advance = _ignore_progress if workers.is_cluster else entry.advance
        submitted[executor.submit(job.function, *job.arguments, advance)] = entry

    try:
        with reporter.stage(title) as show_progress:
            while True:
                for job in itertools.islice(waiting, max_submitted - len(submitted)):
                    submit(job)
                if not submitted:
                    break
                done = wait(submitted, timeout=_POLL_SECONDS, return_when=FIRST_COMPLETED).done
                # Failures come last, so that the other results are stored before one is raised.
                for future in sorted(done, key=_has_failed):
                    job = submitted.pop(future).job
                    job.finish(_result(future, workers))
                    finished_work += job.work
                if workers.watch and not done:
                    workers.watch()
                partial_work = sum(entry.work_done for entry in submitted.values())
                tasks = sorted({entry.long_task for entry in submitted.values()} - {""})
                show_progress((finished_work + partial_work) / total_work, ", ".join(tasks))
    finally:
        stopped.set()
        for future in submitted:
            future.cancel()
        executor.shutdown(wait=False)


def _has_failed(future: Future[Any]) -> bool:
    return future.cancelled() or bool(future.exception())


def _result(future: Future[Any], workers: Workers) -> Any:
    """Return a job's result. Lack of memory, or a failed GPU or cluster, raises a `RunError`."""
    advice = "Finished work is kept if there is an output folder: run the same command again"
    try:
        return future.result()
    except Exception as error:
        if workers.on_gpu and isinstance(error, jax.errors.JaxRuntimeError):
            raise GpuFailed.because_of(error) from error
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            raise RunError(f"a batch ran out of memory. {advice} with a lower --memory.") from error
        is_from_dask = type(error).__module__.startswith("distributed")
        if workers.is_cluster and (is_from_dask or isinstance(error, CancelledError | OSError)):
            problem = f"the cluster lost a batch ({type(error).__name__})"
            raise RunError(f"{problem}. {advice}.") from error
        raise
