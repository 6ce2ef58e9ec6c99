"""The summary as a short table on the terminal."""

import numpy as np
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

from aoi_jax.report.netcdf import swept_dims, swept_keys
from aoi_jax.report.table import summary

_MOST_ROWS = 48
_MOST_USERS = 2
_STATUS_STYLES = {"ok": "", "unmet": "yellow", "infeasible": "red"}


def _number(value: float, form: str) -> str:
    return "" if np.isnan(value) else format(value, form)


def _with_interval(mean: float, half_width: float) -> str:
    return _number(mean, ".4f") + ("" if np.isnan(half_width) else f" +/- {half_width:.4f}")


def print_summary(dataset: xr.Dataset) -> None:
    total, shown = dataset["status"].size, dataset
    room = max(1, _MOST_ROWS // dataset.sizes["policy"])
    for dim in reversed(swept_dims(dataset)):
        shown = shown.isel({dim: slice(room)})
        room = max(1, room // shown.sizes[dim])
    rows = summary(shown)
    columns = {key: [f"{value:.6g}" for value in rows[key]] for key in swept_keys(dataset)}
    columns |= {"policy": list(rows["policy"]), "status": list(rows["status"])}
    if dataset.sizes["aoi_user"]:
        columns["aoi"] = list(map(_with_interval, rows["aoi"], rows["aoi_ci95"]))
    for name, form in (("aoi_optimal", ".4f"), ("gap", ".2%")):
        if name in rows and rows[name].notna().any():
            columns[name] = [_number(value, form) for value in rows[name]]
    if dataset.sizes["deadline_user"] > _MOST_USERS:
        share = shown["throughput"].mean("replica") / shown["target"].where(shown["target"] > 0)
        worst = share.min("deadline_user").to_numpy().ravel()
        columns["least throughput/target"] = [_number(value, ".2%") for value in worst]
    else:
        for name in (name for name in rows if name.startswith("throughput.")):
            half_widths = rows[name.replace(".", "_ci95.", 1)]
            columns[name] = list(map(_with_interval, rows[name], half_widths))
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name in columns:
        table.add_column(name, justify="left" if name in ("policy", "status") else "right")
    for status, *cells in zip(rows["status"], *columns.values(), strict=True):
        table.add_row(*cells, style=_STATUS_STYLES[status])
    # A cut number is worse than a long line.
    console = Console(markup=False, highlight=False, width=10_000)
    console.print(table)
    if len(rows) < total:
        console.print(f"... and {total - len(rows):,} more rows in summary.csv")
