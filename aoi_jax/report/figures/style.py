"""The colours, markers and ticks that the figures share.

A *look* is a dict of Matplotlib's keyword arguments for a line. Series differ in marker, dashes and
hatching as well as in colour, so that they can be told apart when printed in grey.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.netcdf import stored_config

# Each entry has a built-in policy's name, its colour and its marker, so that it looks the same in
# every sweep. Other policies take the first entries that are free, and two are reserved for them.
_PALETTE = (
    (None, "#CC0033", "X"),
    (None, "#6A3D9A", "8"),
    ("pfdpp", "#0072B2", "o"),
    ("psdpp", "#D55E00", "s"),
    ("lagrangian", "#009E73", "^"),
    ("whittle", "#CC79A7", "D"),
    ("greedy", "#E69F00", "v"),
    ("round_robin", "#777777", "<"),
    ("randomized", "#56B4E9", ">"),
    ("lookahead", "#882255", "p"),
    ("max_weight", "#999933", "h"),
    ("whittle_exact", "#332288", "d"),
    ("debt_first", "#8C510A", "P"),
    ("learned", "#44AA99", "H"),
    ("optimal", "#117733", "*"),
    ("aloha", "#004488", "s"),
)
_PALETTE_POSITIONS = {name: position for position, (name, _, _) in enumerate(_PALETTE) if name}
_ORDERED_MARKERS = "os^Dv<>ph"
_DASHES = ("-", "--", "-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (2, 1)), (0, (8, 2)))
HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "----", "||||", "++++", "oo", "**")
_POLICY_TITLES = {"pfdpp": "pfDPP", "psdpp": "psDPP", "aloha": "ALOHA"}
# A flag warns about a row. "mfc" is the marker's face colour, "ms" its size, "mew" the width of its
# edge, and "ls" the line style.
FLAG_STYLES: dict[str, dict[str, Any]] = {
    "unmet": {"mfc": "white", "ms": 5, "mew": 0.8, "ls": "none"},  # the policy's marker, hollow
    "infeasible": {"marker": "x", "ms": 7, "mew": 0.8, "ls": "none"},
    "not settled": {"marker": "o", "mfc": "none", "ms": 8.5, "mew": 0.6, "ls": "none"},
}
_THIN_LINE = {"color": "black", "linewidth": 0.7, "zorder": 1.8}
REFERENCE_LINES: dict[str, dict[str, Any]] = {
    **dict.fromkeys(("optimum", "scheduled optimum"), _THIN_LINE),
    **dict.fromkeys(
        ("lower bound", "scheduled lower bound"), _THIN_LINE | {"linestyle": (0, (4, 2))}
    ),
    **dict.fromkeys(
        ("target", "budget", "limit", "age cap", "edge of feasibility"),
        _THIN_LINE | {"linestyle": ":"},
    ),
}


class Series(NamedTuple):
    """One policy's results, with its title in the legend and its look."""

    data: xr.Dataset
    title: str
    look: dict[str, Any]


def _look(position: int) -> dict[str, Any]:
    _, colour, marker = _PALETTE[position % len(_PALETTE)]
    return {"color": colour, "marker": marker, "linestyle": _DASHES[position % len(_DASHES)]}


def _looks(dataset: xr.Dataset) -> dict[str, dict[str, Any]]:
    """The look of each policy, by its label.

    Looks are assigned over all policies of the config, so selecting some of them changes none. If a
    built-in policy is listed twice, only the first entry gets its usual look.
    """
    entries = stored_config(dataset)["policies"]
    positions: dict[str, int] = {}
    for entry in entries:
        position = _PALETTE_POSITIONS.get(entry["name"])
        if position is not None and position not in positions.values():
            positions[entry["label"]] = position
    labels = [*(entry["label"] for entry in entries), *np.ravel(dataset["policy"]).tolist()]
    for label in labels:
        free_positions = set(range(len(labels) + 1)) - set(positions.values())
        positions.setdefault(label, min(free_positions))
    return {label: _look(position) for label, position in positions.items()}


def policies(dataset: xr.Dataset, options: PlotOptions) -> list[Series]:
    """Split a dataset into a `Series` for each policy."""
    titles = _POLICY_TITLES | options.labels
    looks = _looks(dataset)
    return [
        Series(dataset.isel(policy=number), titles.get(label, label), looks[label])
        for number, label in enumerate(dataset["policy"].to_numpy().tolist())
    ]


def in_order(number: int, count: int) -> dict[str, Any]:
    """The look of series `number` of `count` that are not policies, such as points or users."""
    colour = colormaps["viridis"](0.8 * number / max(count - 1, 1))  # short of its pale yellow end
    marker = _ORDERED_MARKERS[number % len(_ORDERED_MARKERS)]
    return {"color": colour, "marker": marker, "linestyle": _DASHES[number % 2]}


def as_dots(look: dict[str, Any]) -> dict[str, Any]:
    return look | {"linestyle": "none"}


def plot_with_band(
    axes: Axes, x: np.ndarray, mean: np.ndarray, band: np.ndarray, **line: Any
) -> None:
    """Draw a curve, and shade from `mean - band` to `mean + band`."""
    axes.plot(x, mean, **line)
    axes.fill_between(x, mean - band, mean + band, color=line["color"], alpha=0.2, linewidth=0)


def flags(data: xr.Dataset) -> dict[str, np.ndarray]:
    """For each flag that some row has, a flat mask of the rows that have it.

    An infeasible row cannot be expected to settle, so it is never flagged as not settled.
    """
    status = data["status"]
    settled = data["settled"].transpose(*status.dims) if "settled" in data else np.nan
    masks = {flag: status == flag for flag in ("unmet", "infeasible")}
    masks["not settled"] = (status != "infeasible") & (settled == 0)
    return {flag: mask.to_numpy().ravel() for flag, mask in masks.items() if mask.any()}


def mark_status(axes: Axes, x: Any, y: Any, data: xr.Dataset, look: dict[str, Any]) -> None:
    """Draw the flags of the rows of `data`, which were plotted at `x` and `y` with this look."""
    for flag, mask in flags(data).items():
        flag_look = {"color": look["color"], "marker": look["marker"]} | FLAG_STYLES[flag]
        axes.plot(np.ravel(x)[mask], np.ravel(y)[mask], label=flag, zorder=5, **flag_look)


def plain_log_ticks(axis: Any, decades_only: bool = False) -> None:
    """Label a log axis with plain numbers.

    If the data span less than a factor of 30, there are ticks at 1, 2, 3 and 5 times each power of
    ten, unless `decades_only`.
    """
    low, high = axis.get_data_interval()
    fine = high < 30 * low and not decades_only
    axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)) if fine else LogLocator(numticks=5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value)))
    axis.set_minor_formatter(NullFormatter())


def short_number(value: float) -> str:
    """A tick's label: "0.05" or "300", but "1e5" for a number that is very large or very small."""
    if value == 0 or 0.01 <= abs(value) < 1e4:
        return f"{value:g}"
    digits, _, power = f"{value:.0e}".partition("e")
    return f"{digits}e{int(power)}"
