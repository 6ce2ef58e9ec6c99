"""A policy's pick over age and queue, at a few slots of the frame."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aoi_jax.report.figures import style
from aoi_jax.schema.settings import PlotOptions

_SLOTS_SHOWN = 4


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if "decisions" not in dataset:
        return None
    return draw_tables(
        {policy.title: policy.data["decisions"] for policy in style.policies(dataset)}
    )


def draw_tables(tables: dict[str, xr.DataArray]) -> Figure:
    """A row for each table. Axes beyond two are held: channels good, queues at 1, ages at 2."""
    tables = {
        title: table if "slot" in table.dims else table.expand_dims("slot")
        for title, table in tables.items()
    }
    first = next(iter(tables.values()))
    ages, queues, channels = (
        [str(dim) for dim in first.dims if str(dim).startswith(kind)]
        for kind in ("age.", "queue.", "channel.")
    )
    shown = list(dict.fromkeys(ages[:1] + queues[:1] + ages + queues))[:2]
    held = {
        dim: min(1, first.sizes[dim] - 1) for dim in ages + queues + channels if dim not in shown
    }
    slots = np.unique(
        np.linspace(0, first.sizes["slot"] - 1, _SLOTS_SHOWN + 2)[1:-1].round().astype(int)
    )
    users = sorted({user for table in tables.values() for user in np.unique(table).tolist()})
    real = [user for user in users if user != "(unreachable)"]
    shades = iter(colormaps["cividis"](np.linspace(0.1, 0.9, len(real))))  # ordered in grey too
    colours = [next(shades) if user in real else (1, 1, 1, 1) for user in users]
    figure, grid = style.panels(len(tables), len(slots), (2.1, 1.9), sharex=True, sharey=True)
    for row, (title, table) in zip(grid, tables.items(), strict=True):
        for axes, slot in zip(row, slots, strict=True):
            plane = table.isel(held | {"slot": slot}).transpose(*reversed(shown))
            codes = np.searchsorted(users, np.atleast_2d(plane.to_numpy()).astype(str))
            x, y = [*(plane[dim].to_numpy() for dim in shown), np.zeros(1)][:2]
            extent = (x[0] - 0.5, x[-1] + 0.5, y[0] - 0.5, y[-1] + 0.5)
            axes.imshow(
                codes,
                ListedColormap(colours),
                vmin=-0.5,
                vmax=len(users) - 0.5,
                origin="lower",
                extent=extent,
                aspect="auto",
                interpolation="nearest",
            )
            axes.set_title(", ".join(filter(None, (title, f"slot {int(plane['slot']) + 1}"))))
            axes.grid(False)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
        row[0].set_ylabel(shown[1].replace(".", " of ").capitalize() if len(shown) > 1 else "")
    for axes in grid[-1]:
        axes.set_xlabel(shown[0].replace(".", " of ").capitalize())
    notes = [
        f"{dim.replace('.', ' of ')}: {first[dim].to_numpy()[index]}" for dim, index in held.items()
    ]
    return style.finish(
        figure,
        ["Slots count from 1", *notes],
        [
            Patch(facecolor=colour, edgecolor="0.5", label=user)
            for user, colour in zip(users, colours, strict=True)
        ],
    )
