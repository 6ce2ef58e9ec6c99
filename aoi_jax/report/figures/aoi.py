"""AoI against the swept key, with the throughput that paid for it underneath."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import page, points, quantities, style, words

_MOST_SETTINGS = 12
_ONE_PATH: dict[str, Any] = {
    "marker": "+",
    "ls": "none",
    "color": "black",
    "ms": 5,
    "mew": 0.5,
    "zorder": 4,
}


def _scale_x(axes: Axes, x: np.ndarray) -> None:
    if x.dtype.kind not in "if":
        return
    positive = x[x > 0]
    if len(positive) > 1 and positive.max() >= 30 * positive.min() and np.median(x) < 0.3 * x.max():
        if len(positive) < len(x):
            axes.set_xscale("symlog", linthresh=positive.min(), linscale=0.5)
        else:
            axes.set_xscale("log")
        axes.xaxis.set_major_formatter(lambda value, _: style.short_number(value))
        axes.xaxis.set_minor_locator(NullLocator())
    elif x.dtype.kind == "i":
        page.whole_ticks(axes.xaxis)


def _scale_y(axes: Axes, quantity: quantities.Quantity, is_main: bool) -> None:
    mean, band = quantity.values["mean"], quantity.values["band"]
    if quantity.label.startswith("Gap") and band.notnull().any():
        # On the edge of feasibility the band is so wide that it would flatten the rest.
        reach = band.clip(max=3 * band.median()).fillna(0) + 0.1 + 0.08 * (mean.max() - mean.min())
        low, high = float((mean - reach).min()), float((mean + reach).max())
        if mean.max() > 30 and mean.min() < 3:  # the near ones matter most
            axes.set_yscale("symlog", linthresh=1, linscale=0.4)
            axes.yaxis.set_major_formatter("{x:g}")
            low, high = min(float(mean.min()), 0) - 0.2, 1.5 * high
        axes.set_ylim(low, high)
    elif is_main and 0 < 4 * mean.min() < mean.max():
        axes.set_yscale("log")
        style.plain_log_ticks(axes.yaxis)


def _references(values: xr.Dataset) -> dict[str, xr.DataArray]:
    return {
        name: values[name] for name in style.REFERENCES if name in values and values[name].count()
    }


def _curves(
    axes: Axes, data: xr.Dataset, values: xr.Dataset, key: str, options: PlotOptions
) -> None:
    x = data[key].to_numpy()
    for number, (own, title, look) in enumerate(style.policies(data, options)):
        mean, band = (values[name].isel(policy=number).to_numpy() for name in ("mean", "band"))
        style.banded(axes, x, mean, band, label=title, markevery=max(1, len(x) // 12), **look)
        if "first" in values:
            axes.plot(x, values["first"].isel(policy=number), label="one sample path", **_ONE_PATH)
        style.mark_status(axes, x, mean, own, look)
    for name, line in _references(values).items():
        axes.plot(
            x, line, marker="_" * bool(line.count() == 1), label=name, **style.REFERENCES[name]
        )


def _dots(axes: Axes, data: xr.Dataset, values: xr.Dataset, options: PlotOptions) -> None:
    series = style.policies(data, options)
    for number, (own, _, look) in enumerate(series):
        mean, band = (float(values[name][number]) for name in ("mean", "band"))
        axes.errorbar(number, mean, band, capsize=2, **style.as_dots(look))
        style.mark_status(axes, number, mean, own, look)
    titles = [own.title for own in series]
    room = 0.7 * options.width * axes.get_position().width / 0.775  # the share of a lone panel
    crowded = len(titles) * max(map(len, titles)) * page.LETTER > room
    tilt: dict[str, Any] = (
        {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    )
    axes.set_xticks(range(len(titles)), titles, **tilt)
    axes.set_xlim(-0.5, len(titles) - 0.5)
    for name, line in _references(values).items():
        axes.axhline(float(line), label=name, **style.REFERENCES[name])


def draw(dataset: xr.Dataset, options: PlotOptions, note: str = "") -> Figure | None:
    keys = points.long_axes(dataset, options.x)[:1]
    dataset = dataset.sortby(keys) if keys and dataset[keys[0]].dtype.kind in "if" else dataset
    if not (rows := quantities.for_panels(dataset, options)):
        return None
    selections, left_out = points.some_points(dataset, _MOST_SETTINGS, *keys)
    columns = page.columns_for(options, len(selections))
    xlabel = words.axis_label(dataset, keys[0]) if keys else "Policy"
    if columns < len(selections):  # the settings wrap, so each has room for its first panel only
        rows = rows[:1]
        figure, panels = page.small_multiples(
            options, len(selections), columns, xlabel, rows[0].label, False
        )
        grid = np.array([panels], object)
    else:
        heights = [1.75 if len(rows) > 1 else 2, *[0.95] * (len(rows) - 1)]
        figure, grid = page.panels(options, heights, columns, sharex=True, sharey="row")
        for axes, row, height in zip(grid[:, 0], rows, heights, strict=True):
            axes.set_ylabel(page.fitted(row.label, height + 0.05))
        for axes in grid[-1]:
            axes.set_xlabel(page.fitted(xlabel, options.width / columns - 0.2))
    for column, (data, title, index) in zip(grid.T, selections, strict=True):
        column[0].set_title(page.fitted(title, options.width / columns - 0.3))
        for axes, (_, values) in zip(column, rows, strict=True):
            values = values.isel(index, missing_dims="ignore")
            values = values.drop_vars(
                [] if options.one_path and axes is column[0] else "first", errors="ignore"
            )
            if keys:
                _curves(axes, data, values, keys[0], options)
            else:
                _dots(axes, data, values, options)
    if keys:
        _scale_x(grid[0, 0], dataset[keys[0]].to_numpy())
    for number, row in enumerate(rows):
        _scale_y(grid[number, 0], row, number == 0)
    page.relabel(grid.flat, "x", options.xlabel)
    page.relabel(grid[0], "y", options.ylabel)
    equal = (
        "gaps at equal usage"
        * any(row.label.startswith("Gap") for row in rows)
        * bool(dataset.sizes["deadline_user"] or "constraint" in dataset.dims)
    )
    notes = (
        note,
        words.fixed(dataset),
        words.confidence(dataset, "bands" if keys else "bars"),
        equal,
        left_out,
    )
    return page.finish(figure, options, notes)
