"""How series look. They differ in marker, dashes and hatching too, so they read in grey."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.netcdf import stored_config

# A built-in policy looks the same in every sweep. The first two are for a user's own.
_LOOKS = """own:CC0033:X second:6A3D9A:8 pfdpp:0072B2:o psdpp:D55E00:s lagrangian:009E73:^
whittle:CC79A7:D greedy:E69F00:v round_robin:777777:< randomized:56B4E9:> lookahead:882255:p
max_weight:999933:h whittle_exact:332288:d debt_first:8C510A:P learned:44AA99:H optimal:117733:*"""
_NAMES, _COLOURS, _MARKERS = zip(*(own.split(":") for own in _LOOKS.split()), strict=True)
_DASHES = ("-", "--", "-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (2, 1)), (0, (8, 2)))
HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "----", "||||", "++++", "oo", "**")
_TITLES = {"pfdpp": "pfDPP", "psdpp": "psDPP"}
FLAGS: dict[str, dict[str, Any]] = {
    "unmet": {"mfc": "white", "ms": 5, "mew": 0.8, "ls": "none"},  # the policy's marker, hollow
    "infeasible": {"marker": "x", "ms": 7, "mew": 0.8, "ls": "none"},
    "not settled": {"marker": "o", "mfc": "none", "ms": 8.5, "mew": 0.6, "ls": "none"},
}
_THIN = {"color": "black", "linewidth": 0.7, "zorder": 1.8}
REFERENCES: dict[str, dict[str, Any]] = {
    "optimum": _THIN,
    "lower bound": _THIN | {"linestyle": (0, (4, 2))},
    **dict.fromkeys(
        ("target", "budget", "age cap", "edge of feasibility"), _THIN | {"linestyle": ":"}
    ),
}


class Series(NamedTuple):
    """One policy's results."""

    data: xr.Dataset
    title: str
    look: dict[str, Any]


def _look(number: int) -> dict[str, Any]:
    colour, marker = _COLOURS[number % len(_NAMES)], _MARKERS[number % len(_NAMES)]
    return {"color": f"#{colour}", "marker": marker, "linestyle": _DASHES[number % len(_DASHES)]}


def _looks(dataset: xr.Dataset) -> dict[str, dict[str, Any]]:
    """By label. They follow the whole config, so a selection changes none."""
    entries, numbers = stored_config(dataset)["policies"], dict[str, int]()
    for entry in entries:
        if entry["name"] in _NAMES[2:] and _NAMES.index(entry["name"]) not in numbers.values():
            numbers[entry["label"]] = _NAMES.index(entry["name"])
    labels = [*(entry["label"] for entry in entries), *np.ravel(dataset["policy"]).tolist()]
    for label in labels:
        numbers.setdefault(label, min(set(range(len(labels) + 1)) - set(numbers.values())))
    return {label: _look(number) for label, number in numbers.items()}


def policies(dataset: xr.Dataset, options: PlotOptions) -> list[Series]:
    titles, looks = _TITLES | options.labels, _looks(dataset)
    return [
        Series(dataset.isel(policy=number), titles.get(label, label), looks[label])
        for number, label in enumerate(dataset["policy"].to_numpy().tolist())
    ]


def in_order(number: int, count: int) -> dict[str, Any]:
    """For series that are not policies, such as points or users."""
    colour = colormaps["viridis"](0.8 * number / max(count - 1, 1))
    return {"color": colour, "marker": "os^Dv<>ph"[number % 9], "linestyle": _DASHES[number % 2]}


def as_dots(look: dict[str, Any]) -> dict[str, Any]:
    return look | {"linestyle": "none"}


def banded(axes: Axes, x: np.ndarray, mean: np.ndarray, band: np.ndarray, **line: Any) -> None:
    axes.plot(x, mean, **line)
    axes.fill_between(x, mean - band, mean + band, color=line["color"], alpha=0.2, linewidth=0)


def flags(data: xr.Dataset) -> dict[str, np.ndarray]:
    """Which rows need care, and why. An infeasible one cannot be expected to settle."""
    status = data["status"]
    settled = data["settled"].transpose(*status.dims) if "settled" in data else np.nan
    marked = {state: status == state for state in ("unmet", "infeasible")}
    marked["not settled"] = (status != "infeasible") & (settled == 0)
    return {state: own.to_numpy().ravel() for state, own in marked.items() if own.any()}


def mark_status(axes: Axes, x: Any, y: Any, data: xr.Dataset, look: dict[str, Any]) -> None:
    for state, marked in flags(data).items():
        own = {"color": look["color"], "marker": look["marker"]} | FLAGS[state]
        axes.plot(np.ravel(x)[marked], np.ravel(y)[marked], label=state, zorder=5, **own)


def plain_log_ticks(axis: Any, decades_only: bool = False) -> None:
    """1, 2, 5 rather than powers of ten, on an axis that spans little."""
    low, high = axis.get_data_interval()
    fine = high < 30 * low and not decades_only
    axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5)) if fine else LogLocator(numticks=5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value)))
    axis.set_minor_formatter(NullFormatter())


def short_number(value: float) -> str:
    if value == 0 or 0.01 <= abs(value) < 1e4:
        return f"{value:g}"
    digits, _, power = f"{value:.0e}".partition("e")
    return f"{digits}e{int(power)}"
