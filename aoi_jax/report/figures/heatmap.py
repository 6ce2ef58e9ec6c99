"""AoI, or the metric `plots.y`, as a colour over two swept keys.

Each policy gets a panel for each setting of the other keys, and all share one colour scale.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.config.schema.values import as_text
from aoi_jax.report.figures import page, points, quantities, style, words

_MAX_PANELS = 12
_POINTS_PER_INCH = 72  # Matplotlib gives the sizes of markers in points


def _ticks(values: np.ndarray, inches: float, is_vertical: bool) -> tuple[range, list[str]]:
    """The positions and labels of as many ticks as fit on an axis of this length.

    Cells are equally large whatever their values, so a tick's position is the number of its cell.
    """
    labels = [as_text(value, ".3g") for value in values.tolist()]
    label_inches = 0.15 if is_vertical else page.LETTER_INCHES * (1.2 + max(map(len, labels)))
    step = int(np.ceil(len(labels) * label_inches / inches))
    return range(0, len(labels), step), labels[::step]


def _mark_cells(axes: Axes, data: xr.Dataset, shape: tuple[int, ...]) -> None:
    """Mark the flagged cells. `data` must have its dimensions in the order of the image's."""
    y, x = np.indices(shape).reshape(2, -1)
    # Marks shrink once a cell of a panel of about 1.3 inches is smaller than 10 points.
    shrinkage = min(1, 1.3 / max(shape) * _POINTS_PER_INCH / 10)
    for flag, is_flagged in style.flags(data).items():
        look: dict[str, Any] = {"marker": "o", "color": "0.3" if flag == "unmet" else "white"}
        look |= style.FLAG_STYLES[flag]
        look["ms"] *= shrinkage
        axes.plot(x[is_flagged], y[is_flagged], label=flag, **look)


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    keys = points.axis_keys(dataset, options.x)
    if len(keys) < 2 or not quantities.can_show(dataset, options.y):
        return None
    x_key, y_key = keys[:2]
    dataset = dataset.sortby(x_key).sortby(y_key)
    image_dims = dataset[y_key].dims[0], dataset[x_key].dims[0]
    label, values = quantities.metric(dataset, options.y)
    if not values["mean"].count():
        return None
    low, high = float(values["mean"].min()), float(values["mean"].max())
    scale = LogNorm(low, high) if 0 < 10 * low < high else Normalize(low, high)

    max_settings = max(1, _MAX_PANELS // dataset.sizes["policy"])
    selections, left_out_note = points.some_points(dataset, max_settings, x_key, y_key)
    contents = [
        (selection, number, policy)
        for selection in selections
        for number, policy in enumerate(style.policies(selection.data, options))
    ]
    columns = page.columns_for(options, len(contents))
    xlabel, ylabel = words.axis_label(dataset, x_key), words.axis_label(dataset, y_key)
    figure, panels = page.small_multiples(options, len(contents), columns, xlabel, ylabel)
    x_ticks = _ticks(dataset[x_key].values, (options.width - 0.6) / columns, is_vertical=False)
    y_ticks = _ticks(dataset[y_key].values, 0.9, is_vertical=True)
    for axes, (selection, number, policy) in zip(panels, contents, strict=True):
        mean = values["mean"].isel(selection.positions | {"policy": number}).transpose(*image_dims)
        image = axes.imshow(
            mean, "viridis", scale, aspect="auto", origin="lower", interpolation="nearest"
        )
        _mark_cells(axes, policy.data.transpose(*image_dims, ...), mean.shape)
        page.set_title(axes, words.joined(policy.title, selection.title), options.width / columns)
        axes.set_xticks(*x_ticks)
        axes.set_yticks(*y_ticks)
        axes.grid(False)

    bar = figure.colorbar(image, ax=panels, location="bottom", aspect=35, pad=0.02, label=label)
    if isinstance(scale, LogNorm):
        style.plain_log_ticks(bar.ax.xaxis)
    figure.set_figheight(figure.get_figheight() + 0.5)  # for the colour bar
    page.relabel(panels, "x", options.xlabel)
    page.relabel([bar.ax], "x", options.ylabel)  # `ylabel` names the metric, which the bar shows
    return page.finish(figure, options, [words.fixed_parameters(dataset), left_out_note])
