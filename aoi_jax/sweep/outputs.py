"""The files that a sweep leaves for its user."""

from pathlib import Path

import numpy as np
import xarray as xr

from aoi_jax.config.schema.settings import FIGURES, FORMATS, Settings
from aoi_jax.report import best, netcdf, table
from aoi_jax.storage import records
from aoi_jax.storage.folder import Folder

_FIGURE_FILES = [f"{figure}.{suffix}" for figure in FIGURES for suffix in FORMATS]


def file_names(settings: Settings, plots: bool) -> list[str]:
    figures = [f"{own}.{suffix}" for own in settings.plots.figures or FIGURES for suffix in FORMATS]
    tables = ["decisions.csv"] * settings.decisions + ["best.csv"] * bool(settings.best)
    return ["summary.csv", "results.nc", *tables, *figures * plots]


def _origin_file(folder: Folder) -> Path:
    return folder.private / "origin.npz"


def replaced_config(folder: Folder, file: str, content: str) -> str | None:
    """Where the folder's outputs came from, if that is another config. An edited one is not."""
    try:
        record, _ = records.decode(_origin_file(folder).read_bytes())
    except (OSError, records.DamagedRecord):
        return None
    differs = record.get("path") != file and record.get("content") != content
    if not differs or not (folder.path / "summary.csv").exists():
        return None
    return str(record["path"]) or "a config given in Python"


def write_origin(folder: Folder, file: str, content: str) -> None:
    record = {"path": np.array(file), "content": np.array(content)}
    folder.replace({_origin_file(folder): records.encode(record, version=1)}, durable=False)


def write_tables(folder: Folder, dataset: xr.Dataset) -> None:
    summary = table.to_csv(table.summary(dataset))
    files = {"summary.csv": summary, "results.nc": netcdf.encode(dataset)}
    if "decisions" in dataset:
        picks = dataset["decisions"].to_dataframe("pick").reset_index()
        files["decisions.csv"] = table.to_csv(picks)
    if (rows := best.best_table(dataset)) is not None:
        files["best.csv"] = table.to_csv(rows)
    earlier = folder.path / "summary.csv"
    changed = not earlier.is_file() or earlier.read_bytes() != files["summary.csv"]
    folder.publish(files)
    if changed:  # what was drawn from other results would now mislead
        outdated = *_FIGURE_FILES, "decisions.csv", "best.csv"
        folder.discard(name for name in outdated if name not in files)
