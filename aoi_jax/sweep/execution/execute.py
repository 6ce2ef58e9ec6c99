"""Hand jobs to the workers, and deal with each result as it arrives."""

import itertools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from typing import Any, NamedTuple

from aoi_jax.compiler.runtime import default_options
from aoi_jax.errors import RunError
from aoi_jax.sweep.execution.progress import Reporter
from aoi_jax.sweep.execution.workers import Workers

Advance = Callable[[float], None]  # hears of the share of a job just done, and raises to stop it


def _unwatched(share: float) -> None:
    """A cluster's workers report only when a job is done."""


class Job(NamedTuple):
    function: Callable[..., Any]  # takes `arguments`, then an `Advance`
    arguments: tuple[Any, ...]
    workers: Workers
    memory: int
    work: float  # relative to the other jobs, for the time remaining
    finish: Callable[[Any], None]  # runs in the caller's thread


def _work(function: Callable[..., Any], *arguments: Any) -> Any:
    """In the worker's thread, since JAX's options are each thread's own."""
    with default_options():
        return function(*arguments)


def execute(title: str, jobs: Sequence[Job], reporter: Reporter) -> None:
    """Pools of workers take turns, since a GPU's jobs need the host's cores and memory too."""
    for workers in dict.fromkeys(job.workers for job in jobs):
        own = [job for job in jobs if job.workers is workers]
        _execute(f"{title} on {workers.description}", own, workers, reporter)


def _execute(title: str, jobs: Sequence[Job], workers: Workers, reporter: Reporter) -> None:
    at_once = workers.room_for(max(job.memory for job in jobs))
    stopped, total = threading.Event(), sum(job.work for job in jobs)
    waiting, executor = iter(jobs), workers.executor(at_once)
    running: dict[Future[Any], tuple[Job, list[float]]] = {}
    finished = 0.0

    def submit(job: Job) -> None:
        done = [0.0]

        def advance(share: float) -> None:
            if stopped.is_set():
                raise CancelledError
            done[0] += share

        watcher = _unwatched if workers.remote else advance
        running[executor.submit(_work, job.function, *job.arguments, watcher)] = job, done

    # A short queue bounds the results held in memory; a cluster may grow, so it gets a longer one.
    queued = max(4 * at_once, 256) if workers.remote else 2 * at_once
    try:
        with reporter.stage(title) as show:
            while True:
                for job in itertools.islice(waiting, queued - len(running)):
                    submit(job)
                if not running:
                    break
                ready = wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done
                # What succeeded is stored before a failure is raised.
                for future in sorted(
                    ready, key=lambda own: own.cancelled() or bool(own.exception())
                ):
                    job, _ = running.pop(future)
                    job.finish(_result(future, workers))
                    finished += job.work
                if workers.watch and not ready:
                    workers.watch()
                begun = sum(job.work * min(done[0], 1) for job, done in running.values())
                show((finished + begun) / total)
    finally:
        stopped.set()
        for future in running:
            future.cancel()
        executor.shutdown(wait=False)


def _result(future: Future[Any], workers: Workers) -> Any:
    again = "Finished work is kept if there is an output folder: run the same command again"
    try:
        return future.result()
    except Exception as error:
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            raise RunError(f"a batch ran out of memory. {again} with a lower --memory.") from error
        from_dask = type(error).__module__.startswith("distributed")
        if workers.remote and (from_dask or isinstance(error, CancelledError | OSError)):
            lost = f"the cluster lost a batch ({type(error).__name__})"
            raise RunError(f"{lost}. {again}.") from error
        raise
