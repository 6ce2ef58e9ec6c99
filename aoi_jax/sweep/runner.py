"""Run a config: the one path behind both `aoi_jax.run` and the command."""

import math
import os
from contextlib import ExitStack
from pathlib import Path

import xarray as xr

from aoi_jax.config.loading import Sweep
from aoi_jax.dp.grid import Grid
from aoi_jax.execution.progress import Reporter
from aoi_jax.execution.workers import Machine, local_workers, open_workers
from aoi_jax.storage import outputs
from aoi_jax.storage.folder import Folder, open_folder
from aoi_jax.storage.store import Store
from aoi_jax.sweep.advice import advise
from aoi_jax.sweep.dataset import build_dataset
from aoi_jax.sweep.memory import result_bytes
from aoi_jax.sweep.stages import complete
from aoi_jax.sweep.study import Study
from aoi_jax.units import format_bytes, format_count


def run_sweep(
    sweep: Sweep,
    machine: Machine,
    reporter: Reporter,
    out: str | os.PathLike[str] | None,
    plots: bool,
) -> xr.Dataset:
    with ExitStack() as stack:
        study = Study(sweep, stack.enter_context(open_workers(machine, reporter.warn)))
        folder = None if out is None else stack.enter_context(open_folder(out))
        if folder is not None:
            folder.claim(outputs.file_names(sweep.settings, plots))
            study.store = Store(folder, reporter.warn)
        trained_files = complete(study, reporter)
        dataset = build_dataset(study)
        for message in advise(study, dataset):
            reporter.warn(message)
        if folder is not None:
            outputs.write_tables(folder, dataset)
            folder.publish(trained_files)
            if plots:
                outputs.write_figures(folder, dataset, sweep.settings.plots)
        return dataset


def describe_plan(sweep: Sweep, machine: Machine, reporter: Reporter, out: Path) -> str:
    """What a run would do. Nothing is compiled or written."""
    study = Study(sweep, workers := local_workers(*machine[:3]))
    study.store = Store(Folder(out), reporter.warn)
    plan, shapes = study.plan(), {system.shape for system in study.systems}
    states = sorted(Grid.full(shape).states for shape in shapes)
    stored, batches = len(study.rows) - len(study.missing_rows()), plan.batches
    rows = [row for batch in batches for row in batch.rows]
    running = format_bytes(plan.at_once * max((batch.memory for batch in batches), default=0))
    allowed, results = format_bytes(workers.memory), format_bytes(result_bytes(sweep, shapes))
    chunks = sum(len(batch.chunks) for batch in batches)
    facts = {
        "points": f"{len(study.systems):,}",
        "rows": f"{len(study.rows):,} ({stored:,} already stored in {out})",
        "states": " to ".join(dict.fromkeys(map(format_count, (states[0], states[-1])))),
        "shapes": f"{len(shapes):,} (each policy is compiled once for each)",
        "batches": f"{chunks:,}, {plan.at_once} at a time on {workers.description}",
        "slots": format_count(
            sum(math.ceil(r.frames * r.system.mean_length) * r.replicas for r in rows)
        ),
        "memory": f"{running} for batches, of {allowed} allowed; {results} for results",
    }
    return "\n".join(f"{name + ':':9}{fact}" for name, fact in facts.items())
