"""`--dry-run`: describe what a run would do, and where. Nothing is compiled or written."""

import math
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from aoi_jax.compiler.runtime import default_options
from aoi_jax.config.units import format_bytes, format_count
from aoi_jax.model.shape import Shape
from aoi_jax.solvers.grid import Grid
from aoi_jax.storage.folder import Folder
from aoi_jax.storage.store import Store
from aoi_jax.sweep.execution.execute import Job
from aoi_jax.sweep.execution.progress import Reporter
from aoi_jax.sweep.execution.workers import Machine, Workers
from aoi_jax.sweep.grouping import group_by
from aoi_jax.sweep.loading import Sweep
from aoi_jax.sweep.memory import result_bytes
from aoi_jax.sweep.plan import Batch
from aoi_jax.sweep.runner import open_study
from aoi_jax.sweep.stages import solve_jobs, training_jobs
from aoi_jax.sweep.study import Study


def _labels(batches: Iterable[Batch]) -> str:
    return ", ".join(dict.fromkeys(batch.rows[0].label for batch in batches))


def _describe_states(shapes: Iterable[Shape]) -> str:
    counts = [Grid.full(shape).states for shape in shapes]
    smallest = format_count(min(counts))
    largest = format_count(max(counts))
    return smallest if smallest == largest else f"{smallest} to {largest}"


def _describe_batches(workers: Workers, batches: list[Batch]) -> str:
    job_count = sum(len(batch.chunks) for batch in batches)
    at_once = workers.jobs_at_once(max(batch.need.host for batch in batches))
    return f"{job_count:,}, {at_once} at a time on {workers.description} ({_labels(batches)})"


def _describe_backends(batches: Iterable[Batch]) -> str:
    by_backend = group_by(batches, lambda batch: batch.backend)
    return "; ".join(f"{backend} ({_labels(group)})" for backend, group in by_backend.items())


def _describe_jobs(jobs: Iterable[Job]) -> str:
    counts = Counter(job.workers.description for job in jobs)
    return "; ".join(f"{count:,} on {workers}" for workers, count in counts.items())


def _total_slots(batches: Iterable[Batch]) -> int:
    return sum(
        math.ceil(row.system.mean_length * row.frames_to_run) * row.replicas
        for batch in batches
        for row in batch.rows
    )


def _describe_memory(
    study: Study, plans: list[tuple[Workers, list[Batch]]], shapes: Iterable[Shape]
) -> str:
    """Describe the pool that has the largest batch, when it runs as many of those as it can."""
    pool = study.pools[0]
    largest = 0
    for workers, batches in plans:
        for batch in batches:
            if batch.need.host > largest:
                pool = workers
                largest = batch.need.host
    running = format_bytes(largest * pool.jobs_at_once(largest or 1))
    results = format_bytes(result_bytes(study.sweep, shapes))
    return f"{running} for batches, of {format_bytes(pool.memory)} allowed; {results} for results"


def _describe_gpu_memory(plans: list[tuple[Workers, list[Batch]]]) -> str:
    for workers, batches in plans:
        if workers.on_gpu:
            largest = format_bytes(max(batch.need.gpu for batch in batches))
            return f"{largest} for a batch, of {format_bytes(workers.gpu_memory)} allowed"
    return ""


@default_options()
def describe_plan(sweep: Sweep, machine: Machine, reporter: Reporter, out: Path) -> str:
    """Return the text that `--dry-run` prints. Work that is stored in `out` is left out."""
    with ExitStack() as stack:
        study = open_study(stack, sweep, machine, reporter)
    study.store = Store(Folder(out), reporter.warn)
    plans = [(workers, batches) for workers, batches in study.plan() if batches]
    all_batches = [batch for _, batches in plans for batch in batches]
    shapes = {system.shape for system in study.systems}
    stored_count = len(study.rows) - len(study.missing_rows())
    facts = {
        "points": f"{len(study.systems):,}",
        "rows": f"{len(study.rows):,} ({stored_count:,} already stored in {out})",
        "states": _describe_states(shapes),
        "shapes": f"{len(shapes):,} (each policy is compiled at most once for each)",
        "batches": "; ".join(_describe_batches(*plan) for plan in plans) or "0",
        "backend": _describe_backends(all_batches),
        "solves": _describe_jobs(solve_jobs(study)),
        "trains": _describe_jobs(training_jobs(study)),
        "slots": format_count(_total_slots(all_batches)),
        "memory": _describe_memory(study, plans, shapes),
        "gpu": _describe_gpu_memory(plans),
    }
    return "\n".join(f"{name + ':':9}{fact}" for name, fact in facts.items() if fact)
