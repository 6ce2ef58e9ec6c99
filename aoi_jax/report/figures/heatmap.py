"""The metric over two swept axes: a panel for each policy, on one scale."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.config.schema.values import as_text
from aoi_jax.report.figures import page, points, quantities, style, words

_MOST_PANELS = 12


def _ticks(values: np.ndarray, inches: float, upright: bool) -> tuple[range, list[str]]:
    """Cells are equally large, whatever their values. As many are labelled as there is room for."""
    labels = [as_text(own, ".3g") for own in values.tolist()]
    each = 0.15 if upright else page.LETTER * (1.2 + max(map(len, labels)))
    step = int(np.ceil(len(labels) * each / inches))
    return range(0, len(labels), step), labels[::step]


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    keys = points.long_axes(dataset, options.x)[:2]
    if len(keys) < 2 or (options.y == "aoi" and not dataset.sizes["aoi_user"]):
        return None
    dataset, dims = (
        dataset.sortby(keys[0]).sortby(keys[1]),
        [dataset[key].dims[0] for key in keys[::-1]],
    )
    label, values = quantities.metric(dataset, options.y)
    selections, note = points.some_points(
        dataset, max(1, _MOST_PANELS // dataset.sizes["policy"]), *keys
    )
    cells = [
        (own, n, series)
        for own in selections
        for n, series in enumerate(style.policies(own.data, options))
    ]
    if not values["mean"].count():
        return None
    low, high = float(values["mean"].min()), float(values["mean"].max())
    scale = (LogNorm if 0 < 10 * low < high else Normalize)(low, high)
    columns = page.columns_for(options, len(cells))
    xlabel, ylabel = (words.axis_label(dataset, key) for key in keys)
    figure, panels = page.small_multiples(options, len(cells), columns, xlabel, ylabel, False)
    for axes, (selection, number, series) in zip(panels, cells, strict=True):
        mean = values["mean"].isel(selection.place | {"policy": number}).transpose(*dims)
        image = axes.imshow(
            mean, "viridis", scale, aspect="auto", origin="lower", interpolation="nearest"
        )
        rows, places = np.indices(mean.shape).reshape(2, -1)
        size = min(1, 1.3 / max(mean.shape) * 72 / 10)  # marks shrink with their cells
        for state, marked in style.flags(series.data.transpose(*dims, ...)).items():
            look: dict[str, Any] = {"marker": "o", "color": "0.3" if state == "unmet" else "white"}
            look |= style.FLAGS[state] | {"ms": style.FLAGS[state]["ms"] * size}
            axes.plot(places[marked], rows[marked], label=state, **look)
        title = ", ".join(filter(None, (series.title, selection.title)))
        axes.set_title(page.fitted(title, options.width / columns - 0.3))
        axes.set_xticks(*_ticks(dataset[keys[0]].values, (options.width - 0.6) / columns, False))
        axes.set_yticks(*_ticks(dataset[keys[1]].values, 0.9, True))
        axes.grid(False)
    bar = figure.colorbar(image, ax=panels, location="bottom", aspect=35, pad=0.02, label=label)
    if isinstance(scale, LogNorm):
        style.plain_log_ticks(bar.ax.xaxis)
    figure.set_figheight(figure.get_figheight() + 0.5)
    page.relabel(panels, "x", options.xlabel)
    page.relabel([bar.ax], "x", options.ylabel)
    return page.finish(figure, options, [words.fixed(dataset), note])
