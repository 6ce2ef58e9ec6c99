"""A policy's pick over age and queue, at a few slots of the frame."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import page, style, words

_CELLS: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if "decisions" not in dataset:
        return None
    tables = {}
    for own, title, _ in style.policies(dataset, options):
        queues = [
            own[name].mean("replica").values.ravel()
            for name in ("backlog", "usage_backlog")
            if name in own
        ]
        held = ", ".join(f"{backlog:.3g}" for backlog in np.concatenate(queues))
        tables[title + f", Z = {held}" * bool(held)] = own["decisions"]
    return draw_tables(tables, options, words.fixed(dataset))


def draw_tables(tables: dict[str, xr.DataArray], options: PlotOptions, fixed: str) -> Figure:
    """A row for each table. Axes beyond two are held at their second level."""
    for title, table in tables.items():
        tables[title] = table if "slot" in table.dims else table.expand_dims("slot")
    first = next(iter(tables.values()))
    dims = [str(dim) for dim in first.dims if "." in str(dim) and not str(dim).startswith("Z.")]
    ages, queues = ([dim for dim in dims if dim.startswith(kind)] for kind in ("age.", "queue."))
    shown = list(dict.fromkeys(ages[:1] + queues[:1] + ages + queues))[:2]
    held = {dim: min(1, first.sizes[dim] - 1) for dim in dims if dim not in shown}
    inner = np.linspace(0, first.sizes["slot"] - 1, max(2, int(options.width / 1.15)) + 2)[1:-1]
    slots = np.unique(inner.round().astype(int))
    users = sorted({user for table in tables.values() for user in np.unique(table).tolist()})
    real = [user for user in users if user != "(unreachable)"]
    shades = iter(colormaps["cividis"](np.linspace(0.1, 0.9, len(real))))  # ordered in grey too
    colours = [next(shades) if user in real else (1, 1, 1, 1) for user in users]
    figure, grid = page.panels(options, [1.25] * len(tables), len(slots), sharex=True, sharey=True)
    for row, (title, table) in zip(grid, tables.items(), strict=True):
        for axes, slot in zip(row, slots, strict=True):
            plane = table.isel(held | {"slot": slot}).transpose(*reversed(shown))
            codes = np.searchsorted(users, np.atleast_2d(plane.to_numpy()).astype(str))
            x, y = [*(plane[dim].to_numpy() for dim in shown), np.zeros(1)][:2]
            extent = (x[0] - 0.5, x[-1] + 0.5, y[0] - 0.5, y[-1] + 0.5)
            scale = Normalize(-0.5, len(users) - 0.5)
            axes.imshow(codes, ListedColormap(colours), scale, extent=extent, **_CELLS)
            heading = f"{title}\n" * bool(title and axes is row[len(row) // 2])
            axes.set_title(f"{heading}slot {int(plane['slot']) + 1}")
            axes.grid(False)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))
        row[0].set_ylabel(shown[1].replace(".", " of ").capitalize() if len(shown) > 1 else "")
    for axes in grid[-1]:
        axes.set_xlabel(shown[0].replace(".", " of ").capitalize())
    notes = [f"{dim.replace('.', ' of ')}: {first[dim].values[n]}" for dim, n in held.items()]
    keys = zip(users, colours, strict=True)
    patches = [Patch(facecolor=colour, edgecolor="0.5", label=user) for user, colour in keys]
    return page.finish(figure, options, [fixed, *notes, "slots count from 1"], patches)
