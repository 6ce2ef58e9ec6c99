"""The summary as a short table on the terminal."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

from aoi_jax.config.schema.values import as_text
from aoi_jax.report.best import at_best, chosen_key
from aoi_jax.report.constraints import by_column, mean_usage_over_bound, usage_words
from aoi_jax.report.netcdf import objective_name, swept_dims, swept_keys
from aoi_jax.report.notes import has_random_access, notes
from aoi_jax.report.table import summary

Columns = dict[str, list[str]]  # the text of each cell, by heading

_MAX_ROWS = 48
_MAX_USER_COLUMNS = 2  # with more targets, or more budgets, one column shows the worst of them
_CONSOLE_WIDTH = 10_000  # so that rich never cuts a number short to fit a line
_NOTE_WIDTH = 100
_STATUS_STYLES = {"unmet": "yellow", "infeasible": "red"}


def _number(value: float, format_spec: str) -> str:
    return "" if np.isnan(value) else format(value, format_spec)


def _with_interval(mean: float, half_width: float, format_spec: str = ".4f") -> str:
    interval = "" if np.isnan(half_width) else f" +/- {half_width:{format_spec}}"
    return _number(mean, format_spec) + interval


def _cell(value: Any) -> str:
    return "" if pd.isna(value) else as_text(value, ".6g")


def summary_text(dataset: xr.Dataset) -> str:
    """The text to print: the summary, and the best rows if the config asks for them."""
    console = Console(markup=False, emoji=False, highlight=False, width=_CONSOLE_WIDTH)
    with console.capture() as captured:
        _print_rows(console, dataset, [], "summary.csv")
        if key := chosen_key(dataset):
            console.print(f"\nEach policy at its best {key}:")
            _print_rows(console, at_best(dataset, key), [key], "best.csv")
        for note in notes(dataset):
            console.print(textwrap.fill(note, _NOTE_WIDTH))
    return captured.get()


def _first_points(dataset: xr.Dataset) -> xr.Dataset:
    """As many points as fit in `_MAX_ROWS`, and at least one. The first axes are cut first."""
    max_points = max(1, _MAX_ROWS // dataset.sizes["policy"])
    for dim in reversed(swept_dims(dataset)):
        dataset = dataset.isel({dim: slice(max_points)})
        max_points = max(1, max_points // dataset.sizes[dim])
    return dataset


def _status_columns(rows: pd.DataFrame) -> Columns:
    """The status, and whether each row has settled if any has not."""
    status = rows["status"].fillna("").mask(rows["unmet_by_noise"].eq(True), "unmet (noise)")
    columns = {"status": list(status)}
    if rows["settled"].eq(False).any():
        columns["settled"] = list(rows["settled"].map({True: "yes", False: "NO"}).fillna("?"))
    return columns


def _gap_columns(rows: pd.DataFrame, objective: str) -> Columns:
    """The optimum and the gap to it. The lower bound is added if some row has only that."""
    columns: Columns = {}
    if "gap" not in rows:
        return columns
    needs_gap = rows["status"].notna()
    needs_reference = needs_gap.copy()  # an optimum of 0 has no gap, but is still shown
    for suffix, gap in (("optimal", "gap"), ("lower_bound", "gap_at_most")):
        reference = f"{objective}_{suffix}"
        has_gaps = gap in rows and rows[gap][needs_gap].notna().any()
        if has_gaps or rows[reference][needs_reference].notna().any():
            columns[reference] = [_number(value, ".4f") for value in rows[reference]]
            needs_reference &= rows[reference].isna()
        if has_gaps:
            gaps = zip(rows[gap], rows[f"{gap}_ci95"], strict=True)
            columns[gap] = [_with_interval(mean, half_width, ".2%") for mean, half_width in gaps]
            needs_gap &= rows[gap].isna()
    return columns


def _usage_columns(rows: pd.DataFrame, dataset: xr.Dataset) -> Columns:
    """What each constraint counts, or the worst ratio to its bound among many."""
    columns = {}
    for column, constraints in by_column(dataset).items():
        names = [name for name in constraints["constraint"].values.tolist() if name in rows]
        if len(names) <= _MAX_USER_COLUMNS:
            for name in names:
                half_widths = rows[name.replace(".", "_ci95.", 1)]
                columns[name] = list(map(_with_interval, rows[name], half_widths))
            continue
        if not (constraints["bound"] > 0).any():  # as for flows without targets
            continue
        ratios = mean_usage_over_bound(constraints)
        if column == "throughput":
            heading = "least throughput/target"
            worst = ratios.min("constraint")
        else:
            heading = f"most {column}/{usage_words(column).bound_name}"
            worst = ratios.max("constraint")
        columns[heading] = [_number(ratio, ".2%") for ratio in worst.to_numpy().ravel()]
    return columns


def _print_rows(
    console: Console, dataset: xr.Dataset, best_keys: list[str], file_name: str
) -> None:
    """Print the first rows, and name the file that has the rest.

    `best_keys` are the swept keys that `at_best` has turned into variables. Each gets a column.
    """
    shown = _first_points(dataset)
    rows = summary(shown)
    shown = shown.transpose(*swept_dims(dataset), "policy", ...)  # into the order of the rows
    columns = {key: list(map(_cell, rows[key])) for key in [*swept_keys(dataset), "policy"]}
    columns |= {key: list(map(_cell, shown[key].values.ravel())) for key in best_keys}
    columns |= _status_columns(rows)
    objective = objective_name(dataset)
    if objective != "aoi" or dataset.sizes["aoi_user"]:
        columns[objective] = list(map(_with_interval, rows[objective], rows[f"{objective}_ci95"]))
    if has_random_access(dataset):
        columns["collision_share"] = [_number(share, ".1%") for share in rows["collision_share"]]
    columns |= _gap_columns(rows, objective)
    columns |= _usage_columns(rows, shown)

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for heading in columns:
        is_text = heading in ("policy", "status", "settled")
        table.add_column(heading, justify="left" if is_text else "right")
    for status, *cells in zip(columns["status"], *columns.values(), strict=True):
        table.add_row(*cells, style=_STATUS_STYLES.get(status))
    console.print(table)
    left_out = dataset["status"].size - len(rows)
    if left_out > 0:
        console.print(f"... and {left_out:,} more rows in {file_name}")
