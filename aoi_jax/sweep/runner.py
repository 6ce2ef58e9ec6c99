"""Run a config: the one path behind both `aoi_jax.run` and the command."""

import json
import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from aoi_jax.compiler.runtime import default_options
from aoi_jax.config.units import format_bytes, format_count
from aoi_jax.report import best
from aoi_jax.report.figure_process import FigureProcess
from aoi_jax.report.fonts import undrawable_labels
from aoi_jax.solvers.grid import Grid
from aoi_jax.storage.folder import Folder, open_folder
from aoi_jax.storage.store import Store
from aoi_jax.sweep import outputs
from aoi_jax.sweep.advice import advise
from aoi_jax.sweep.dataset import build_dataset
from aoi_jax.sweep.execution.cluster import cluster_workers
from aoi_jax.sweep.execution.devices import cuda_failure, local_workers
from aoi_jax.sweep.execution.execute import Job
from aoi_jax.sweep.execution.progress import Reporter
from aoi_jax.sweep.execution.workers import Machine, Workers
from aoi_jax.sweep.loading import Sweep
from aoi_jax.sweep.memory import result_bytes
from aoi_jax.sweep.plan import Batch
from aoi_jax.sweep.stages import complete, solve_jobs, training_jobs
from aoi_jax.sweep.study import Study


def _open_study(stack: ExitStack, sweep: Sweep, machine: Machine, reporter: Reporter) -> Study:
    compiles = machine.compiles
    if machine.scheduler is not None:
        pools = stack.enter_context(cluster_workers(machine, reporter.warn))
    else:
        pools = local_workers(machine)
        if machine.platform is None and (failure := cuda_failure()):
            reporter.warn(failure)
    study = Study(sweep, [pool._replace(compiles=compiles) for pool in pools])
    for warning in study.warning_messages:
        reporter.warn(warning)
    return study


@default_options()
def run_sweep(
    sweep: Sweep,
    machine: Machine,
    reporter: Reporter,
    out: str | os.PathLike[str] | None,
    figure_process: FigureProcess | None,
) -> xr.Dataset:
    """Without an `illustrator`, it writes no figures."""
    with ExitStack() as stack:
        study = _open_study(stack, sweep, machine, reporter)
        folder = None if out is None else stack.enter_context(open_folder(out, reporter.warn))
        if folder is not None:
            folder.claim(outputs.file_names(sweep.settings, bool(figure_process)))
            study.store = Store(folder, reporter.warn)
            origin = sweep.origin.file, json.dumps(sweep.resolved(), default=str)
            if other := outputs.replaced_config(folder, *origin):
                mend = "Its finished work is kept. To keep its outputs too, stop and use --out."
                reporter.warn(f"{out}: this run replaces the outputs of {other}. {mend}")
        trained_files = complete(study, reporter)
        dataset = build_dataset(study)
        drawn = figure_process and figure_process.begin(dataset, sweep.settings.plots)
        for message in [*advise(study, dataset), *best.advise(dataset)]:
            reporter.warn(message)
        if folder is not None:
            outputs.write_tables(folder, dataset)
            outputs.write_origin(folder, *origin)
            folder.publish(trained_files)
            if drawn:
                for message in undrawable_labels(dataset, sweep.settings.plots):
                    reporter.warn(message)
                folder.publish(drawn())
        return dataset


def _counted(jobs: Iterable[Job]) -> str:
    counts = Counter(job.workers.description for job in jobs)
    return "; ".join(f"{count:,} on {workers}" for workers, count in counts.items())


def _describe_batches(workers: Workers, batches: list[Batch]) -> str:
    chunks = sum(len(batch.chunks) for batch in batches)
    at_once = workers.room_for(max(batch.memory for batch in batches))
    labels = ", ".join(dict.fromkeys(batch.rows[0].label for batch in batches))
    return f"{chunks:,}, {at_once} at a time on {workers.description} ({labels})"


def _describe_backends(batches: Iterable[Batch]) -> str:
    labels: dict[str, dict[str, None]] = defaultdict(dict)
    for batch in batches:
        labels[batch.backend][batch.rows[0].label] = None
    return "; ".join(f"{backend} ({', '.join(names)})" for backend, names in labels.items())


@default_options()
def describe_plan(sweep: Sweep, machine: Machine, reporter: Reporter, out: Path) -> str:
    """What a run would do, and where. Nothing is compiled or written."""
    with ExitStack() as stack:
        study = _open_study(stack, sweep, machine, reporter)
    study.store = Store(Folder(out), reporter.warn)
    plans, shapes = [own for own in study.plan() if own[1]], {own.shape for own in study.systems}
    states = sorted(Grid.full(shape).states for shape in shapes)
    stored = len(study.rows) - len(study.missing_rows())
    rows = [row for _, batches in plans for batch in batches for row in batch.rows]
    sizes = [(pool, batch.memory) for pool, batches in plans for batch in batches]
    pool, largest = max(sizes, key=lambda own: own[1], default=(study.pools[0], 0))
    running = f"{format_bytes(largest * pool.room_for(largest or 1))} for batches"
    allowed, results = format_bytes(pool.memory), format_bytes(result_bytes(sweep, shapes))
    lengths = (math.ceil(row.system.mean_length * (row.warmup + row.frames)) for row in rows)
    slots = sum(length * row.replicas for length, row in zip(lengths, rows, strict=True))
    facts = {
        "points": f"{len(study.systems):,}",
        "rows": f"{len(study.rows):,} ({stored:,} already stored in {out})",
        "states": " to ".join(dict.fromkeys(map(format_count, (states[0], states[-1])))),
        "shapes": f"{len(shapes):,} (each policy is compiled at most once for each)",
        "batches": "; ".join(_describe_batches(*plan) for plan in plans) or "0",
        "backend": _describe_backends(batch for _, batches in plans for batch in batches),
        "solves": _counted(solve_jobs(study)),
        "trains": _counted(training_jobs(study)),
        "slots": format_count(slots),
        "memory": f"{running}, of {allowed} allowed; {results} for results",
    }
    return "\n".join(f"{name + ':':9}{fact}" for name, fact in facts.items() if fact)
