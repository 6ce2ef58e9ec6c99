"""Run a config: the one path behind both `aoi_jax.run` and the command."""

import math
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import xarray as xr

from aoi_jax.dp.grid import Grid
from aoi_jax.errors import InputError
from aoi_jax.policies._action_table import MOST_CELLS
from aoi_jax.sweep import outputs
from aoi_jax.sweep.advice import advise
from aoi_jax.sweep.config import Config
from aoi_jax.sweep.dataset import build_dataset
from aoi_jax.sweep.folder import Folder, open_folder
from aoi_jax.sweep.memory import result_bytes
from aoi_jax.sweep.progress import Reporter
from aoi_jax.sweep.rows import Row, plan_rows
from aoi_jax.sweep.store import Store
from aoi_jax.sweep.study import Study
from aoi_jax.sweep.workers import Workers, cluster_workers, local_workers
from aoi_jax.units import format_bytes, format_count


def _checked_rows(config: Config, workers: Workers) -> list[Row]:
    rows = plan_rows(config, workers.memory // (1 if workers.local else workers.size))
    if config._settings.decisions:
        shape = rows[0].system.shape
        if len(config._points) > 1:
            raise config._source.error(
                ("decisions",), "needs a config with one point. Remove the sweep, or this key."
            )
        if (cells := Grid.full(shape).states * shape.frame_length) > MOST_CELLS:
            message = (
                f"the table would have {format_count(cells)} entries, and the limit is"
                f" {MOST_CELLS:,}."
            )
            raise config._source.error(
                ("decisions",), f"{message} Remove this key, or make the system smaller."
            )
    return rows


def run_config(
    config: Config,
    reporter: Reporter,
    *,
    out: str | os.PathLike[str] | None,
    plots: bool,
    devices: int | None,
    platform: str | None,
    memory: str | int | None,
    scheduler: Any,
) -> xr.Dataset:
    with ExitStack() as stack:
        if scheduler is None:
            workers = local_workers(devices, platform, memory)
        elif devices is not None or platform is not None:
            raise InputError(
                "scheduler: a cluster's workers choose their own devices. Remove --devices and"
                " --platform."
            )
        else:
            workers = stack.enter_context(cluster_workers(scheduler, memory, reporter.warn))
        rows = _checked_rows(config, workers)
        folder = None if out is None else stack.enter_context(open_folder(out))
        if folder is not None:
            folder.claim(outputs.file_names(config._settings, plots))
        study = Study(config, rows, Store(folder, reporter.warn), workers, reporter)
        study.run()
        dataset = build_dataset(study)
        for message in advise(study, dataset):
            reporter.warn(message)
        if folder is not None:
            outputs.write_tables(folder, dataset)
            folder.publish(study.trained_files)
            if plots:
                outputs.write_figures(folder, dataset, config._settings.plots)
        return dataset


def describe_plan(
    config: Config,
    out: Path,
    reporter: Reporter,
    *,
    devices: int | None,
    platform: str | None,
    memory: str | None,
) -> str:
    """What a run would do. Nothing is compiled or written."""
    workers = local_workers(devices, platform, memory)
    study = Study(
        config, _checked_rows(config, workers), Store(Folder(out), reporter.warn), workers, reporter
    )
    plan, shapes = study.plan(), {system.shape for system in study.systems}
    states = sorted(Grid.full(shape).states for shape in shapes)
    stored = sum(study.store.get(row.key) is not None for row in study.rows)
    largest = max(plan.batches, key=lambda batch: batch.memory, default=None)
    facts = {
        "points": f"{len(study.systems):,}",
        "rows": f"{len(study.rows):,} ({stored:,} already stored in {out})",
        "states": " to ".join(dict.fromkeys(map(format_count, (states[0], states[-1])))),
        "shapes": f"{len(shapes):,} (each policy is compiled once for each)",
        "batches": (
            f"{sum(len(batch.chunks) for batch in plan.batches):,}, {plan.at_once} at a time on"
            f" {workers.description}"
        ),
        "slots": format_count(
            sum(
                math.ceil(row.frames * row.system.mean_length) * row.replicas
                for batch in plan.batches
                for row in batch.rows
            )
        ),
        "memory": (
            f"{format_bytes(plan.at_once * largest.memory if largest else 0)} for batches, of"
            f" {format_bytes(workers.memory)} allowed; {format_bytes(result_bytes(config, shapes))}"
            " for results"
        ),
    }
    return "\n".join(f"{name + ':':9}{fact}" for name, fact in facts.items())
