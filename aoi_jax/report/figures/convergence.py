"""How throughput settles on its target, and the virtual queue that drives it there."""

import re

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.report.figures import style
from aoi_jax.schema.settings import PlotOptions

_MOST_POINTS = 9
_COLUMNS = 3


def _neediest(data: xr.Dataset) -> int:
    """The user who ends furthest behind."""
    share = data["throughput"].mean("replica") / data["target"].where(data["target"] > 0)
    return int(share.fillna(np.inf).to_numpy().argmin())


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if not dataset.sizes["deadline_user"]:
        return None
    policies = style.policies(dataset)
    columns, blocks = min(len(policies), _COLUMNS), -(-len(policies) // _COLUMNS)
    size = (4.4 if columns == 1 else 2.9, 1.8)
    figure, grid = style.panels(2 * blocks, columns, size, sharex=True, sharey="row")
    several, note = dataset.sizes["deadline_user"] > 1, ""
    for position in range(blocks * columns):
        top, bottom = grid[2 * (position // columns) :, position % columns][:2]
        if position >= len(policies):
            top.remove(), bottom.remove()
            continue
        selections, note = style.some_points(policies[position].data, _MOST_POINTS)
        for number, selection in enumerate(selections):
            data = selection.data.isel(deadline_user=_neediest(selection.data))
            time, target = data["time"].to_numpy(), float(data["target"])
            unit = target if several and target > 0 else 1
            look = style.series(number) | {"markevery": (2 * number, 14), "markersize": 3.5}
            traces = (top, "running_throughput", unit), (bottom, "backlog_trace", 1)
            for axes, name, scale in traces:
                mean, band = (data[own].to_numpy() / scale for own in (name, f"{name}_ci95"))
                style.banded(axes, time, mean, band, label=selection.title or None, **look)
                last = np.flatnonzero(~np.isnan(time))[-1:]
                style.mark_status(axes, time[last], mean[last], data)
            top.axhline(target / unit, color="black", linestyle=":", linewidth=1, label="target")
        top.set(title=policies[position].title, xscale="log")
        bottom.set_yscale("symlog", linthresh=1)
        bottom.set_ylim(0, 2 * np.fmax(float(dataset["backlog_trace"].max()), 1))
        bottom.yaxis.set_major_formatter("{x:g}")
        bottom.xaxis.set_major_formatter(lambda x, _: re.sub(r"\+0?", "", f"{x:.0e}"))
        if position + columns >= len(policies):
            bottom.set_xlabel("Time (slots)")
            bottom.tick_params(labelbottom=True)
        if position % columns == 0:
            top.set_ylabel("Throughput so far\n" + ("/ target" if several else "(packets/frame)"))
            bottom.set_ylabel("Virtual queue Z")
    notes = style.confidence(dataset, "Bands"), "each run's worst user" * several, note
    return style.finish(figure, notes)
