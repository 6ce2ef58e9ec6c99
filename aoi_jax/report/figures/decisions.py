"""A policy's action as a map over age and queue length, at a few slots of the frame."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import page, style, text, words

_IMAGE_STYLE: dict[str, Any] = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
_PANEL_INCHES = 1.15  # the least width, unless that would leave fewer than two panels in a row
_WHITE = (1, 1, 1, 1)


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if "decisions" not in dataset:
        return None
    tables = {}
    for policy in style.policies(dataset, options):
        # A sweep computes each table with the virtual queues at their means.
        mean_backlogs = [
            policy.data[name].mean("replica").values.ravel()
            for name in ("backlog", "usage_backlog")
            if name in policy.data
        ]
        backlogs = ", ".join(f"{backlog:.3g}" for backlog in np.concatenate(mean_backlogs))
        title = words.joined(text.literal(policy.title), f"$Z$ = {backlogs}" if backlogs else "")
        tables[title] = policy.data["decisions"]
    return draw_tables(tables, options, words.fixed_parameters(dataset))


def _choose_dims(table: xr.DataArray) -> tuple[list[str], dict[str, int]]:
    """Return up to two state variables to draw, and the position at which to hold each other one.

    It prefers one age and one queue. The others are held at their second value, if they have one.
    """
    dims = [dim for dim in map(str, table.dims) if "." in dim and not dim.startswith("Z.")]
    ages = [dim for dim in dims if dim.startswith("age.")]
    queues = [dim for dim in dims if dim.startswith("queue.")]
    shown = list(dict.fromkeys(ages[:1] + queues[:1] + ages + queues))[:2]
    held = {dim: min(1, table.sizes[dim] - 1) for dim in dims if dim not in shown}
    return shown, held


def _choose_slots(slot_count: int, figure_width: float) -> np.ndarray:
    """The positions of as many slots as fit, evenly spaced between the frame's two ends."""
    panel_count = max(2, int(figure_width / _PANEL_INCHES))
    positions = np.linspace(0, slot_count - 1, panel_count + 2)[1:-1]
    return np.unique(positions.round().astype(int))


def _colours(actions: list[str]) -> list[Any]:
    """A colour for each action. They differ in lightness, so that they also print in grey."""
    reachable = [action for action in actions if action != "(unreachable)"]
    shades = iter(colormaps["cividis"](np.linspace(0.1, 0.9, len(reachable))))
    return [next(shades) if action in reachable else _WHITE for action in actions]


def _draw_plane(axes: Axes, plane: xr.DataArray, actions: list[str], colours: list[Any]) -> None:
    """Draw a table of one or two dimensions, with the last one horizontal. `actions` is sorted."""
    action_numbers = np.searchsorted(actions, np.atleast_2d(plane.to_numpy()).astype(str))
    x = plane[plane.dims[-1]].to_numpy()
    y = plane[plane.dims[0]].to_numpy() if plane.ndim > 1 else np.zeros(1)
    extent = (x[0] - 0.5, x[-1] + 0.5, y[0] - 0.5, y[-1] + 0.5)
    scale = Normalize(-0.5, len(actions) - 0.5)
    axes.imshow(action_numbers, ListedColormap(colours), scale, extent=extent, **_IMAGE_STYLE)
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(3, integer=True, steps=[1, 2, 5, 10]))


def _in_words(dim: str) -> str:
    """For example, "age of sensor" for "age.sensor"."""
    return dim.replace(".", " of ")


def draw_tables(tables: dict[str, xr.DataArray], options: PlotOptions, note: str) -> Figure:
    """Draw a row of panels for each action table.

    Args:
        tables: Action tables with the same dimensions, by title.
        options: The figure's width and the labels of its legend are taken from these.
        note: The start of the footnote.
    """
    tables = {
        title: table if "slot" in table.dims else table.expand_dims("slot")
        for title, table in tables.items()
    }
    first_table = next(iter(tables.values()))
    shown, held = _choose_dims(first_table)
    slots = _choose_slots(first_table.sizes["slot"], options.width)
    actions = sorted({action for table in tables.values() for action in np.unique(table).tolist()})
    colours = _colours(actions)

    figure, grid = page.panels(options, [1.25] * len(tables), len(slots), sharex=True, sharey=True)
    for row, (title, table) in zip(grid, tables.items(), strict=True):
        middle_axes = row[len(row) // 2]
        for axes, slot in zip(row, slots, strict=True):
            plane = table.isel(held | {"slot": slot}).transpose(*reversed(shown))
            _draw_plane(axes, plane, actions, colours)
            heading = f"{title}\n" if title and axes is middle_axes else ""
            axes.set_title(f"{heading}slot {int(plane['slot']) + 1}", parse_math=True)
        row[0].set_ylabel(_in_words(shown[1]).capitalize() if len(shown) > 1 else "")
    for axes in grid[-1]:
        axes.set_xlabel(_in_words(shown[0]).capitalize())

    held_notes = [
        text.literal(f"{_in_words(dim)}: {first_table[dim].values[position]}")
        for dim, position in held.items()
    ]
    patches = [
        Patch(facecolor=colour, edgecolor="0.5", label=action)
        for action, colour in zip(actions, colours, strict=True)
    ]
    return page.finish(figure, options, [note, *held_notes, "slots count from 1"], patches)
