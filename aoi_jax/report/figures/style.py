"""What all figures share. Series differ in marker, dashes and hatching, so they read in grey."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from aoi_jax.report.netcdf import swept_dims, swept_keys
from aoi_jax.uncertainty import half_width

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "hatch.linewidth": 0.5,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#666666",
    "#882255",
    "#999933",
    "#332288",
)
HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx", "----", "||||", "++++", "oo", "**")
_MARKERS = "os^Dv<>ph*"
_DASHES = ("-", "--", "-.", (0, (1, 1)), (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)), (0, (2, 2)))
_POLICY_NAMES = {"pfdpp": "pfDPP", "psdpp": "psDPP"}


class Pick(NamedTuple):
    """Some of the results, and how to title them."""

    data: xr.Dataset
    title: str


def series(number: int) -> dict[str, Any]:
    return {
        "color": COLOURS[number % len(COLOURS)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linestyle": _DASHES[number % len(_DASHES)],
    }


def policies(dataset: xr.Dataset) -> list[Pick]:
    labels = dataset["policy"].to_numpy().tolist()
    return [
        Pick(dataset.isel(policy=index), _POLICY_NAMES.get(label, label))
        for index, label in enumerate(labels)
    ]


def short_key(key: str) -> str:
    """`users.*.channel.p11` -> `p11`; `users.video.target` -> `video target`."""
    return " ".join(part for part in key.split(".") if part not in ("users", "*", "channel"))


def some_points(dataset: xr.Dataset, most: int, keep: str | None = None) -> tuple[list[Pick], str]:
    """Up to `most` points, spread evenly over all axes but `keep`, and a note if
    any are left out."""
    dims = [dim for dim in swept_dims(dataset) if dim != keep]
    counts = dict.fromkeys(dims, 1)
    for dim in list(dims) * most:
        if (
            counts[dim] < dataset.sizes[dim]
            and math.prod(counts.values()) // counts[dim] * (counts[dim] + 1) <= most
        ):
            counts[dim] += 1
    choices = [
        (
            np.linspace(0, dataset.sizes[dim] - 1, count).round().astype(int)
            if count > 1
            else [dataset.sizes[dim] // 2]
        )
        for dim, count in counts.items()
    ]
    keys = [key for key in swept_keys(dataset) if dataset[key].dims[0] != keep]
    picks = []
    for index in itertools.product(*choices):
        data = dataset.isel(dict(zip(dims, index, strict=True)))
        picks.append(
            Pick(data, ", ".join(f"{short_key(key)} = {float(data[key]):.4g}" for key in keys))
        )
    total = math.prod(dataset.sizes[dim] for dim in dims)
    return picks, f"{len(picks)} of {total:,} settings shown" if len(picks) < total else ""


def mean_and_band(samples: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Over replicas, of which points may have different numbers."""
    values = samples.transpose(..., "replica").to_numpy()
    mean, band = (np.full(values.shape[:-1], np.nan) for _ in range(2))
    for index in np.ndindex(mean.shape):
        if len(own := values[index][~np.isnan(values[index])]):
            mean[index], band[index] = own.mean(), half_width(own)
    return mean, band


def banded(axes: Axes, x: np.ndarray, mean: np.ndarray, band: np.ndarray, **line: Any) -> None:
    axes.plot(x, mean, **line)
    axes.fill_between(x, mean - band, mean + band, color=line["color"], alpha=0.2, linewidth=0)


def mark_status(axes: Axes, x: np.ndarray, y: np.ndarray, status: np.ndarray) -> None:
    for state, marker, size in (("unmet", "o", 10), ("infeasible", "x", 9)):
        if (marked := status == state).any():
            axes.plot(
                x[marked],
                y[marked],
                marker,
                ms=size,
                mfc="none",
                mec="black",
                mew=1,
                label=state,
                zorder=5,
            )


def with_status(pick: Pick, *words: str) -> str:
    """A title for one point and policy."""
    status = str(pick.data["status"].item())
    return ", ".join(filter(None, (*words, pick.title))) + (
        "" if status == "ok" else f" ({status})"
    )


def plain_log_ticks(axis: Any) -> None:
    """1, 2, 5 rather than powers of ten, on an axis that spans little."""
    low, high = axis.get_data_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5) if high < 30 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def panels(
    rows: int, columns: int, size: tuple[float, float], **sharing: Any
) -> tuple[Figure, np.ndarray]:
    figure = Figure((max(size[0] * columns + 0.7, 4.8), size[1] * rows + 1), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def small_multiples(
    count: int, columns: int, size: tuple[float, float], xlabel: str, ylabel: str
) -> tuple[Figure, list[Axes]]:
    """Panels on shared axes with whole numbers along x, labelled on the outer edges only."""
    figure, grid = panels(-(-count // columns), columns, size, sharex=True, sharey=True)
    for axes in grid.flat[count:]:
        axes.remove()
    for position, axes in enumerate(grid.flat[:count]):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        if position + columns >= count:
            axes.set_xlabel(xlabel)
            axes.tick_params(labelbottom=True)
        if position % columns == 0:
            axes.set_ylabel(ylabel)
    return figure, list(grid.flat[:count])


def finish(figure: Figure, notes: Iterable[str] = (), handles: Sequence[Any] = ()) -> Figure:
    """One legend above all panels, and a footnote."""
    entries = {handle.get_label(): handle for handle in handles}
    for axes in figure.axes:
        entries |= {
            label: handle
            for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
            if label not in entries
        }
    if entries:
        labels = sorted(entries, key=lambda label: label in ("target", "unmet", "infeasible"))
        columns = max(1, int(figure.get_figwidth() / (0.75 + 0.07 * max(map(len, labels)))))
        figure.legend(
            [entries[label] for label in labels],
            labels,
            loc="outside upper center",
            ncols=min(columns, len(labels)),
        )
        figure.set_figheight(figure.get_figheight() + 0.2 * ((len(labels) - 1) // columns))
    if note := "; ".join(filter(None, notes)):
        figure.supxlabel(note, fontsize=7, color="0.35")
    return figure
