"""The summary as a short table on the terminal."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

from aoi_jax.config.schema.values import as_text
from aoi_jax.report.best import at_best, chosen_key
from aoi_jax.report.constraints import by_column
from aoi_jax.report.netcdf import swept_dims, swept_keys
from aoi_jax.report.table import summary

_MOST_ROWS = 48
_MOST_USERS = 2
_STATUS_STYLES = {"unmet": "yellow", "infeasible": "red"}


def _number(value: float, form: str) -> str:
    return "" if np.isnan(value) else format(value, form)


def _with_interval(mean: float, half_width: float, form: str = ".4f") -> str:
    return _number(mean, form) + ("" if np.isnan(half_width) else f" +/- {half_width:{form}}")


def _cell(value: Any) -> str:
    return "" if pd.isna(value) else as_text(value, ".6g")


def summary_text(dataset: xr.Dataset) -> str:
    """As it should go to stdout."""
    # A cut number is worse than a long line.
    console = Console(markup=False, emoji=False, highlight=False, width=10_000)
    with console.capture() as captured:
        _print_rows(console, dataset, [], "summary.csv")
        if key := chosen_key(dataset):
            console.print(f"\nEach policy at its best {key}:")
            _print_rows(console, at_best(dataset, key), [key], "best.csv")
    return captured.get()


def _print_rows(console: Console, dataset: xr.Dataset, chosen: list[str], file: str) -> None:
    total, shown = dataset["status"].size, dataset
    room = max(1, _MOST_ROWS // dataset.sizes["policy"])
    for dim in reversed(swept_dims(dataset)):
        shown = shown.isel({dim: slice(room)})
        room = max(1, room // shown.sizes[dim])
    rows, shown = summary(shown), shown.transpose(*swept_dims(dataset), "policy", ...)
    columns = {key: list(map(_cell, rows[key])) for key in [*swept_keys(dataset), "policy"]}
    columns |= {key: list(map(_cell, shown[key].values.ravel())) for key in chosen}
    columns["status"] = list(
        rows["status"].fillna("").mask(rows["unmet_by_noise"].eq(True), "unmet (noise)")
    )
    if rows["settled"].eq(False).any():
        columns["settled"] = list(rows["settled"].map({True: "yes", False: "NO"}).fillna("?"))
    if dataset.sizes["aoi_user"]:
        columns["aoi"] = list(map(_with_interval, rows["aoi"], rows["aoi_ci95"]))
    shown_for = rows["status"].notna()
    for best, gap in (("aoi_optimal", "gap"), ("aoi_lower_bound", "gap_at_most")):
        if gap in rows and rows[gap][shown_for].notna().any():
            columns[best] = [_number(value, ".4f") for value in rows[best]]
            gaps = zip(rows[gap], rows[f"{gap}_ci95"], strict=True)
            columns[gap] = [_with_interval(*own, ".2%") for own in gaps]
            shown_for &= rows[gap].isna()
    for column, own in by_column(shown).items():
        names = [name for name in rows if name.startswith(f"{column}.")]
        if len(names) > _MOST_USERS:
            share = own["usage"].mean("replica") / own["bound"].where(own["bound"] > 0)
            least = column == "throughput"
            worst = (share.min if least else share.max)("constraint").to_numpy().ravel()
            title = "least throughput/target" if least else f"most {column}/budget"
            columns[title] = [_number(value, ".2%") for value in worst]
        for name in names * (len(names) <= _MOST_USERS):
            half_widths = rows[name.replace(".", "_ci95.", 1)]
            columns[name] = list(map(_with_interval, rows[name], half_widths))
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for name in columns:
        table.add_column(
            name, justify="left" if name in ("policy", "status", "settled") else "right"
        )
    for status, *cells in zip(columns["status"], *columns.values(), strict=True):
        table.add_row(*cells, style=_STATUS_STYLES.get(status))
    console.print(table)
    if len(rows) < total:
        console.print(f"... and {total - len(rows):,} more rows in {file}")
