"""Write a sweep's tables to the output folder, and remember which config they came from."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from aoi_jax.config.schema.settings import FIGURE_FORMATS, FIGURES, Settings
from aoi_jax.report import best, netcdf, table
from aoi_jax.storage import records
from aoi_jax.storage.folder import Folder
from aoi_jax.sweep.loading import Sweep


def _figure_file_names(figures: Iterable[str]) -> list[str]:
    return [f"{figure}.{suffix}" for figure in figures for suffix in FIGURE_FORMATS]


def file_names(settings: Settings, plots: bool) -> list[str]:
    """Return the names of the tables and figures that a run may write."""
    names = ["summary.csv", "results.nc"]
    if settings.decisions:
        names.append("decisions.csv")
    if settings.best:
        names.append("best.csv")
    if plots:
        names += _figure_file_names(settings.plots.figures or FIGURES)
    return names


def _origin_file(folder: Folder) -> Path:
    return folder.private / "origin.npz"


def replaced_config(folder: Folder, sweep: Sweep) -> str | None:
    """Return the name of the config that the folder's outputs came from, if it is another one.

    A config with the same path is an edit of this one, and one with the same content is a copy.
    Neither counts as another.
    """
    try:
        earlier, _ = records.decode(_origin_file(folder).read_bytes())
    except (OSError, records.DamagedRecord):
        return None
    if earlier.get("path") == sweep.origin.file or earlier.get("content") == sweep.as_json():
        return None
    if not (folder.path / "summary.csv").exists():
        return None
    return str(earlier["path"]) or "a config given in Python"


def write_origin(folder: Folder, sweep: Sweep) -> None:
    """Record the config's path and content, which `replaced_config` reads in a later run."""
    record = {"path": np.array(sweep.origin.file), "content": np.array(sweep.as_json())}
    folder.replace({_origin_file(folder): records.encode(record, version=1)}, durable=False)


def write_tables(folder: Folder, dataset: xr.Dataset) -> list[str]:
    """Write the dataset and its tables, and return the names of the files that this deleted.

    If the summary has changed, the figures and other tables of the earlier results are deleted,
    since they would now mislead.
    """
    files = {
        "summary.csv": table.to_csv(table.summary(dataset)),
        "results.nc": netcdf.encode(dataset),
    }
    if "decisions" in dataset:
        decisions = dataset["decisions"].to_dataframe("pick").reset_index()
        files["decisions.csv"] = table.to_csv(decisions)
    if (best_rows := best.best_table(dataset)) is not None:
        files["best.csv"] = table.to_csv(best_rows)
    summary_file = folder.path / "summary.csv"
    has_changed = not summary_file.is_file() or summary_file.read_bytes() != files["summary.csv"]
    folder.publish(files)
    outdated = [*_figure_file_names(FIGURES), "decisions.csv", "best.csv"] if has_changed else []
    return folder.discard(name for name in outdated if name not in files)
