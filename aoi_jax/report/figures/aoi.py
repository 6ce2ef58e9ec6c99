"""AoI against a swept key, above panels for throughput, attempts and the gap to the optimum.

Each setting of the other swept keys gets a column of panels. Without a swept key, the horizontal
axis lists the policies.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.constraints import has_constraints
from aoi_jax.report.figures import page, points, quantities, style, words

_MAX_SETTINGS = 12
_SAMPLE_PATH_STYLE: dict[str, Any] = {
    "marker": "+",
    "ls": "none",
    "color": "black",
    "ms": 5,
    "mew": 0.5,
    "zorder": 4,
}


def _scale_x(axes: Axes, x: np.ndarray) -> None:
    """Use a log scale if the swept values span a wide range and crowd at its low end."""
    if x.dtype.kind not in "if":
        return
    positive = x[x > 0]
    if len(positive) > 1 and positive.max() >= 30 * positive.min() and np.median(x) < 0.3 * x.max():
        if len(positive) < len(x):  # a symlog scale is linear near 0, so it can show V = 0
            axes.set_xscale("symlog", linthresh=positive.min(), linscale=0.5)
        else:
            axes.set_xscale("log")
        axes.xaxis.set_major_formatter(lambda value, _: style.short_number(value))
        axes.xaxis.set_minor_locator(NullLocator())
    elif x.dtype.kind == "i":
        page.integer_ticks(axes.xaxis)


def _scale_y(axes: Axes, quantity: quantities.Quantity, is_top_panel: bool) -> None:
    """Set the limits of a gap, and use a log scale for a top panel that spans a wide range."""
    mean, band = quantity.values["mean"], quantity.values["band"]
    if quantity.is_gap and band.notnull().any():
        # At the edge of feasibility the band is so wide that showing it all would flatten the rest.
        margin = band.clip(max=3 * band.median()).fillna(0) + 0.1 + 0.08 * (mean.max() - mean.min())
        low, high = float((mean - margin).min()), float((mean + margin).max())
        # Gaps are in percent. The small ones matter most, so large ones must not hide them.
        if mean.max() > 30 and mean.min() < 3:
            axes.set_yscale("symlog", linthresh=1, linscale=0.4)
            axes.yaxis.set_major_formatter("{x:g}")
            low = min(float(mean.min()), 0) - 0.2
            high = 1.5 * high
        axes.set_ylim(low, high)
    elif is_top_panel and 0 < 4 * mean.min() < mean.max():
        axes.set_yscale("log")
        style.plain_log_ticks(axes.yaxis)


def _reference_lines(values: xr.Dataset) -> dict[str, xr.DataArray]:
    """The lines such as the optimum or the target that have at least one value to draw."""
    return {
        name: values[f"{name} line"]
        for name in style.REFERENCE_LINES
        if f"{name} line" in values and values[f"{name} line"].count()
    }


def _draw_curves(
    axes: Axes, data: xr.Dataset, values: xr.Dataset, key: str, options: PlotOptions
) -> None:
    """Draw a curve for each policy against the swept `key`."""
    x = data[key].to_numpy()
    marker_step = max(1, len(x) // 12)
    for number, policy in enumerate(style.policies(data, options)):
        mean, band = (values[name].isel(policy=number).to_numpy() for name in ("mean", "band"))
        style.plot_with_band(
            axes, x, mean, band, label=policy.title, markevery=marker_step, **policy.look
        )
        if "first_replica" in values:
            sample_path = values["first_replica"].isel(policy=number)
            axes.plot(x, sample_path, label="one sample path", **_SAMPLE_PATH_STYLE)
        style.mark_status(axes, x, mean, policy.data, policy.look)
    for name, line in _reference_lines(values).items():
        marker = "_" if line.count() == 1 else ""  # a line of one point would be invisible
        axes.plot(x, line, marker=marker, label=name, **style.REFERENCE_LINES[name])


def _draw_dots(axes: Axes, data: xr.Dataset, values: xr.Dataset, options: PlotOptions) -> None:
    """Draw a dot with an error bar for each policy, side by side."""
    policies = style.policies(data, options)
    for number, policy in enumerate(policies):
        mean, band = (float(values[name][number]) for name in ("mean", "band"))
        axes.errorbar(number, mean, band, capsize=2, **style.as_dots(policy.look))
        style.mark_status(axes, number, mean, policy.data, policy.look)
    titles = [policy.title for policy in policies]
    # Before the layout is computed, a single panel takes 0.775 of the figure's width.
    available_inches = 0.7 * options.width * axes.get_position().width / 0.775
    tilt: dict[str, Any] = {}
    if len(titles) * max(map(len, titles)) * page.LETTER_INCHES > available_inches:
        tilt = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(titles)), titles, **tilt)
    axes.set_xlim(-0.5, len(titles) - 0.5)
    for name, line in _reference_lines(values).items():
        axes.axhline(float(line), label=name, **style.REFERENCE_LINES[name])


def _stacked_panels(
    options: PlotOptions, rows: list[quantities.Quantity], columns: int, xlabel: str
) -> tuple[Figure, np.ndarray]:
    """A labelled grid with a row for each quantity, of which the first is the tallest."""
    heights = [1.75 if len(rows) > 1 else 2, *[0.95] * (len(rows) - 1)]
    figure, grid = page.panels(options, heights, columns, sharex=True, sharey="row")
    for axes, quantity, height in zip(grid[:, 0], rows, heights, strict=True):
        axes.set_ylabel(page.wrapped(quantity.label, height + 0.05))
    for axes in grid[-1]:
        page.set_xlabel(axes, xlabel, options.width / columns)
    return figure, grid


def draw(dataset: xr.Dataset, options: PlotOptions, note: str = "") -> Figure | None:
    """Draw the figure, with `note` at the start of its footnote."""
    x_keys = points.axis_keys(dataset, options.x)[:1]
    x_key = x_keys[0] if x_keys else None
    if x_key and dataset[x_key].dtype.kind in "if":
        dataset = dataset.sortby(x_key)
    rows = quantities.for_panels(dataset, options)
    if not rows:
        return None
    selections, left_out_note = points.some_points(dataset, _MAX_SETTINGS, *x_keys)
    columns = page.columns_for(options, len(selections))
    xlabel = words.axis_label(dataset, x_key) if x_key else "Policy"
    # Either way, `grid` has a row for each quantity and a column for each setting.
    if columns < len(selections):  # the settings wrap, so each has room for its first panel only
        rows = rows[:1]
        figure, panels = page.small_multiples(
            options, len(selections), columns, xlabel, rows[0].label
        )
        grid = np.array([panels], object)
    else:
        figure, grid = _stacked_panels(options, rows, columns, xlabel)

    for column, selection in zip(grid.T, selections, strict=True):
        page.set_title(column[0], selection.title, options.width / columns)
        for axes, quantity in zip(column, rows, strict=True):
            values = quantity.values.isel(selection.positions, missing_dims="ignore")
            if not (options.one_path and axes is column[0]):
                values = values.drop_vars("first_replica", errors="ignore")
            if x_key:
                _draw_curves(axes, selection.data, values, x_key, options)
            else:
                _draw_dots(axes, selection.data, values, options)

    if x_key:
        _scale_x(grid[0, 0], dataset[x_key].to_numpy())
    for number, quantity in enumerate(rows):
        _scale_y(grid[number, 0], quantity, is_top_panel=number == 0)
    page.relabel(grid.flat, "x", options.xlabel)
    page.relabel(grid[0], "y", options.ylabel)
    shows_gap = any(quantity.is_gap for quantity in rows)
    notes = [
        note,
        words.fixed_parameters(dataset),
        words.confidence_note(dataset, "bands" if x_key else "bars"),
        "gaps at equal usage" if shows_gap and has_constraints(dataset) else "",
        left_out_note,
    ]
    return page.finish(figure, options, notes)
