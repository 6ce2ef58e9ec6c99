"""AoI against a swept key, above panels for throughput, attempts and the gap to the optimum.

Each setting of the other swept keys gets a column of panels. The horizontal axis may also show a
measured column, and without that or a swept key it lists the policies.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import (
    curves,
    gap_words,
    page,
    points,
    quantities,
    scales,
    style,
    text,
    words,
)
from aoi_jax.report.figures.quantities import Quantity
from aoi_jax.report.netcdf import swept_keys

_MAX_SETTINGS = 12
_MAX_LABEL_LINES = 3  # A panel grows taller until its label takes no more lines than this.


class _Horizontal(NamedTuple):
    """What the horizontal axis shows."""

    label: str
    scale: scales.Scale
    key: str | None  # the swept key along which the curves run
    measured: Quantity | None = None  # what the axis shows in place of that key


class _Row(NamedTuple):
    """What one row of panels shows."""

    quantity: Quantity
    scale: scales.Scale

    @property
    def label(self) -> str:
        return self.scale.label(self.quantity.label)


def _horizontal(dataset: xr.Dataset, options: PlotOptions, key: str | None) -> _Horizontal:
    if column := options.measured_x(swept_keys(dataset)):
        measured = quantities.measured_x(dataset, column)
        scale = scales.for_x(options.xscale, measured.values["mean"])
        return _Horizontal(measured.label, scale, key, measured.on(scale))
    if key is None:
        return _Horizontal("Policy", scales.Scale(), None)
    scale = scales.for_x(options.xscale, dataset[key])
    return _Horizontal(words.axis_label(dataset, key), scale, key)


def _row(quantity: Quantity, options: PlotOptions, is_top: bool) -> _Row:
    """Choose the scale of a row. The option `yscale` is for the top one only."""
    if quantity.is_gap:
        scale = scales.for_gap(options.yscale if is_top else "auto", quantity.values["mean"])
    else:
        scale = scales.for_y(options.yscale if is_top else "linear", quantity.values["mean"])
    return _Row(quantity.on(scale), scale)


def _limit_gap_axis(axes: Axes, row: _Row) -> None:
    """Set the limits by the gaps themselves, so that one wide band cannot flatten the rest."""
    mean, band = row.quantity.values["mean"], row.quantity.values["band"]
    if row.scale.name == "log" or not band.where(mean.notnull()).count():
        return
    margin = band.clip(max=3 * band.median()).fillna(0) + 0.1 + 0.18 * (mean.max() - mean.min())
    low, high = min(float((mean - margin).min()), 0), float((mean + margin).max())
    if row.scale.name == "symlog":
        low, high = 1.5 * min(float(mean.min()), 0) - 0.4 * row.scale.linear_up_to, 1.8 * abs(high)
    axes.set_ylim(low, high)


def _stacked_panels(
    options: PlotOptions, rows: list[_Row], columns: int, xlabel: str
) -> tuple[Figure, np.ndarray]:
    """A labelled grid with a row of panels for each quantity, of which the first is the tallest."""
    heights = [1.75 if len(rows) > 1 else 2, *[0.95] * (len(rows) - 1)]
    for number, row in enumerate(rows):
        while text.wrapped(row.label, heights[number] + 0.05).count("\n") >= _MAX_LABEL_LINES:
            heights[number] += 0.1
    figure, grid = page.panels(options, heights, columns, sharex=True, sharey="row")
    for axes, row, height in zip(grid[:, 0], rows, heights, strict=True):
        page.set_ylabel(axes, row.label, height + 0.05)
    for axes in grid[-1]:
        page.set_xlabel(axes, xlabel, options.width / columns)
    return figure, grid


def _draw_panel(
    axes: Axes,
    selection: points.Selection,
    x: _Horizontal,
    values: xr.Dataset,
    options: PlotOptions,
) -> list[str]:
    """Draw one panel, and return the names of the reference lines that have no place in it."""
    policies = style.policies(selection.data, options)
    if x.measured:
        return curves.against_measured_column(axes, policies, selection.of(x.measured), values)
    if x.key:
        swept_values = x.scale.shown(selection.data[x.key].to_numpy())
        curves.against_swept_key(axes, policies, swept_values, values)
    else:
        curves.side_by_side(axes, policies, values, options.width)
    return []


def _confidence_note(x: _Horizontal, shown: list[Quantity]) -> str:
    """What the bands or bars mean, if any are drawn. A quantile of age, for example, has none."""
    if not any(quantity.has_band for quantity in shown):
        return ""
    is_curve = not x.measured and x.key and shown[0].values[x.key].size > 1
    where = "" if shown[0].has_band or x.measured else " in the lower panels"
    return f"{'bands' if is_curve else 'bars'}{where}: 95% confidence"


def draw(dataset: xr.Dataset, options: PlotOptions, note: str = "") -> Figure | None:
    """Draw the figure, with `note` at the start of its footnote."""
    x_keys = points.axis_keys(dataset, options.x)[:1]
    if x_keys and dataset[x_keys[0]].dtype.kind in "if":
        dataset = dataset.sortby(x_keys[0])
    x = _horizontal(dataset, options, x_keys[0] if x_keys else None)
    wanted = quantities.for_panels(dataset, options)
    # A lower panel is dropped if all its gaps are left out.
    drawable = wanted[:1] + [quantity for quantity in wanted[1:] if not quantity.is_all_left_out]
    rows = [_row(quantity, options, number == 0) for number, quantity in enumerate(drawable)]
    if not rows:
        return None
    selections, left_out_note = points.some_points(dataset, _MAX_SETTINGS, *x_keys)
    columns = page.columns_for(options, len(selections))
    xlabel = x.scale.label(x.label)
    # Either way, `grid` has a row for each quantity and a column for each setting.
    if columns < len(selections):  # The settings wrap, so each has room for its first panel only.
        rows, wanted = rows[:1], wanted[:1]
        figure, panels = page.small_multiples(
            options, len(selections), columns, xlabel, rows[0].label
        )
        grid = np.array([panels], object)
    else:
        figure, grid = _stacked_panels(options, rows, columns, xlabel)

    measured = [x.measured] if x.measured else []
    unplaced_lines = []
    for column, selection in zip(grid.T, selections, strict=True):
        for axes, row in zip(column, rows, strict=True):
            is_top = axes is column[0]
            values = selection.of(row.quantity)
            if not (options.one_path and is_top):
                values = values.drop_vars("first_replica", errors="ignore")
            unplaced_lines += _draw_panel(axes, selection, x, values, options)
            missing_gaps = max(
                quantities.left_out_count(selection.of(quantity))
                for quantity in (row.quantity, *(measured if is_top else ()))
            )
            title = words.joined(selection.title * is_top, gap_words.left_out(missing_gaps))
            page.set_title(axes, title, options.width / columns)
            if not is_top:
                axes.title.set_color(page.NOTE_COLOUR)

    x.scale.apply(grid[0, 0], "x")
    if x.scale.name == "linear" and x.key and not x.measured and dataset[x.key].dtype.kind == "i":
        page.integer_ticks(grid[0, 0].xaxis)
    for axes, row in zip(grid[:, 0], rows, strict=True):
        row.scale.apply(axes, "y")
        if row.quantity.is_gap:
            _limit_gap_axis(axes, row)
    page.relabel(grid.flat, "x", options.xlabel)
    page.relabel(grid[0], "y", options.ylabel)

    shown = [*(row.quantity for row in rows), *measured]
    unplaced = " and the ".join(dict.fromkeys(unplaced_lines))
    notes = [
        note,
        words.traced_along(dataset, x.key) if x.measured and x.key else "",
        words.fixed_parameters(dataset),
        # The user's own labels stay as typed, so they do not name the scales.
        f"horizontal axis: {x.scale.note}" if options.xlabel and x.scale.note else "",
        f"vertical axis: {rows[0].scale.note}" if options.ylabel and rows[0].scale.note else "",
        _confidence_note(x, shown),
        *gap_words.footnotes(
            dataset,
            is_drawn=any(quantity.is_gap for quantity in shown),
            is_any_left_out=any(quantities.left_out_count(q.values) for q in (*wanted, *measured)),
        ),
        f"the {unplaced} cannot be placed on a measured axis" if unplaced else "",
        left_out_note,
    ]
    return page.finish(figure, options, notes, texts=words.reference_texts(dataset))
