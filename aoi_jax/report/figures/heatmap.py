"""AoI, or the metric `plots.y`, as a colour over two swept keys.

Each policy gets a panel for each setting of the other keys, and all share one colour scale. A
measured `plots.x` forms no grid, so the two longest axes are shown then.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.config.schema.values import as_text
from aoi_jax.report.figures import gap_words, page, points, quantities, scales, style, text, words
from aoi_jax.report.netcdf import swept_keys

_MAX_PANELS = 12
_POINTS_PER_INCH = 72  # Matplotlib gives the sizes of markers in points


def _ticks(values: np.ndarray, inches: float, is_vertical: bool) -> tuple[range, list[str]]:
    """The positions and labels of as many ticks as fit on an axis of this length.

    Cells are equally large whatever their values, so a tick's position is the number of its cell.
    """
    labels = [as_text(value, ".3g") for value in values.tolist()]
    label_inches = 0.15 if is_vertical else text.LETTER_INCHES * (1.2 + max(map(len, labels)))
    step = int(np.ceil(len(labels) * label_inches / inches))
    return range(0, len(labels), step), labels[::step]


def _axis_label(dataset: xr.Dataset, key: str) -> tuple[str, str]:
    """The label for an axis of cells, and a note if their values are not evenly spaced."""
    values = dataset[key].to_numpy()
    note = ""
    if values.dtype.kind in "if" and len(values) > 2:
        steps = np.diff(values)
        note = "" if np.allclose(steps, steps[0], rtol=0.01, atol=0) else "not to scale"
    return text.with_note(words.axis_label(dataset, key), note), note


def _colour_norm(scale: scales.Scale, values: xr.DataArray) -> Normalize:
    low, high = (float(values.min()), float(values.max())) if values.count() else (0, 1)
    if scale.name == "symlog":
        return SymLogNorm(scale.linear_up_to, vmin=low, vmax=high)
    return LogNorm(low, high) if scale.name == "log" else Normalize(low, high)


def _mark_cells(axes: Axes, data: xr.Dataset, shape: tuple[int, ...]) -> None:
    """Mark the flagged cells. `data` must have its dimensions in the order of the image's."""
    y, x = np.indices(shape).reshape(2, -1)
    # Marks shrink once a cell of a panel of about 1.3 inches is smaller than 10 points.
    shrinkage = min(1, 1.3 / max(shape) * _POINTS_PER_INCH / 10)
    flags = style.flags(data)
    for flag, is_flagged in flags.items():
        look: dict[str, Any] = {"marker": "o", "color": "black"} | style.CENTRED_FLAG_STYLES[flag]
        look["ms"] *= shrinkage
        if flag != "unmet":  # A white outline keeps thin strokes visible on dark cells.
            look["path_effects"] = [withStroke(linewidth=2 * shrinkage, foreground="white")]
        # A cell that is unmet too has that mark in its middle.
        shift = 0.33 * flags.get("unmet", 0) if flag == "not settled" else 0
        axes.plot((x + shift)[is_flagged], y[is_flagged], label=flag, **look)


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    keys = points.axis_keys(dataset, options.x)
    if len(keys) < 2 or not quantities.can_show(dataset, options.y):
        return None
    x_key, y_key = keys[:2]
    dataset = dataset.sortby(x_key).sortby(y_key)
    image_dims = dataset[y_key].dims[0], dataset[x_key].dims[0]
    quantity = quantities.metric(dataset, options.y)
    left_out_count = quantities.left_out_count(quantity.values)
    if not quantity.values["mean"].count() and not left_out_count:
        return None
    scale = scales.for_y(options.yscale, quantity.values["mean"], log_from_ratio=10)
    quantity = quantity.on(scale)
    norm = _colour_norm(scale, quantity.values["mean"])

    max_settings = max(1, _MAX_PANELS // dataset.sizes["policy"])
    selections, left_out_note = points.some_points(dataset, max_settings, x_key, y_key)
    contents = [
        (selection, number, policy)
        for selection in selections
        for number, policy in enumerate(style.policies(selection.data, options))
    ]
    columns = page.columns_for(options, len(contents))
    (xlabel, x_note), (ylabel, _) = _axis_label(dataset, x_key), _axis_label(dataset, y_key)
    figure, panels = page.small_multiples(options, len(contents), columns, xlabel, ylabel)
    x_ticks = _ticks(dataset[x_key].values, (options.width - 0.6) / columns, is_vertical=False)
    y_ticks = _ticks(dataset[y_key].values, 0.9, is_vertical=True)
    for axes, (selection, number, policy) in zip(panels, contents, strict=True):
        values = selection.of(quantity).isel(policy=number)
        mean = values["mean"].transpose(*image_dims)
        image = axes.imshow(
            mean, "viridis", norm, aspect="auto", origin="lower", interpolation="nearest"
        )
        _mark_cells(axes, policy.data.transpose(*image_dims, ...), mean.shape)
        missing_gaps = gap_words.left_out(quantities.left_out_count(values))
        title = words.joined(text.literal(policy.title), selection.title, missing_gaps)
        page.set_title(axes, title, options.width / columns)
        axes.set_xticks(*x_ticks)
        axes.set_yticks(*y_ticks)
        axes.grid(False)

    bar = figure.colorbar(image, ax=panels, location="bottom", aspect=35, pad=0.02)
    page.set_xlabel(bar.ax, scale.label(quantity.label), options.width - 0.3)
    if scale.name == "log":
        scales.plain_log_ticks(bar.ax.xaxis)
    elif scale.name == "symlog":
        bar.ax.xaxis.set_major_formatter(lambda value, _: scales.short_number(value))
    figure.set_figheight(figure.get_figheight() + 0.5)  # for the colour bar
    own_xlabel = None if options.measured_x(swept_keys(dataset)) else options.xlabel
    page.relabel(panels, "x", own_xlabel)
    page.relabel([bar.ax], "x", options.ylabel)  # `ylabel` names the metric, which the bar shows
    notes = [
        words.fixed_parameters(dataset),
        f"horizontal axis: {x_note}" if own_xlabel and x_note else "",
        f"colours: {scale.note}" if options.ylabel and scale.note else "",
        *gap_words.footnotes(dataset, quantity.is_gap, is_any_left_out=left_out_count > 0),
        left_out_note,
    ]
    return page.finish(figure, options, notes)
