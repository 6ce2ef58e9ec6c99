"""Choose the points of a sweep that a figure has room for."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from aoi_jax.report.figures import style, text, words
from aoi_jax.report.figures.quantities import Quantity
from aoi_jax.report.netcdf import swept_dims, swept_keys


class Selection(NamedTuple):
    """The results at one setting of some swept keys."""

    data: xr.Dataset
    title: str  # the setting in words, such as "$V$ = 3"
    label: str  # the same as plain text, by which `plots.labels` finds it in a legend
    positions: dict[str, int]  # the argument of `isel` that selected it

    def of(self, quantity: Quantity) -> xr.Dataset:
        """The variables of a quantity at this setting."""
        return quantity.values.isel(self.positions, missing_dims="ignore")

    def title_with_status(self, prefix: str = "") -> str:
        """The title, followed by any flags of its rows, as in "V = 3 (some unmet)"."""
        title = words.joined(text.literal(prefix), self.title)
        flags = style.flags(self.data)
        if not flags:
            return title
        some = "" if all(is_flagged.all() for is_flagged in flags.values()) else "some "
        return f"{title} ({some}{', '.join(flags)})".strip()


def axis_keys(dataset: xr.Dataset, preferred: str | None = None) -> list[str]:
    """The swept keys that could go on a figure's axes, the best first.

    That is `preferred` if it is swept, and then the other dimensions that have several values, from
    the longest down.
    """
    dims = sorted(swept_dims(dataset), key=lambda dim: -dataset.sizes[dim])
    keys = [preferred] if preferred and preferred in swept_keys(dataset) else []
    taken_dims = [dataset[key].dims[0] for key in keys]
    return keys + [dim for dim in dims if dataset.sizes[dim] > 1 and dim not in taken_dims]


def _values_per_dim(sizes: dict[str, int], max_points: int) -> dict[str, int]:
    """How many values of each dimension to show, so that their product is at most `max_points`.

    The dimensions take turns to gain one value, so that they get similar numbers.
    """
    counts = dict.fromkeys(sizes, 1)
    for _ in range(max_points):
        for dim, size in sizes.items():
            points_with_one_more = math.prod(counts.values()) // counts[dim] * (counts[dim] + 1)
            if counts[dim] < size and points_with_one_more <= max_points:
                counts[dim] += 1
    return counts


def _evenly_spaced(size: int, count: int) -> list[int]:
    """`count` positions from the first to the last of `size`. A single one is in the middle."""
    if count == 1:
        return [size // 2]
    return np.linspace(0, size - 1, count).round().astype(int).tolist()


def some_points(
    dataset: xr.Dataset, max_points: int, *kept_keys: str
) -> tuple[list[Selection], str]:
    """Select up to `max_points` evenly spread settings of the swept keys.

    The axes of `kept_keys` stay whole in each selection.

    Returns:
        The selections, and a footnote that says how many are shown, which is empty if all are.
    """
    kept_dims = [dataset[key].dims[0] for key in kept_keys]
    sizes = {dim: dataset.sizes[dim] for dim in swept_dims(dataset) if dim not in kept_dims}
    counts = _values_per_dim(sizes, max_points)
    choices = [_evenly_spaced(sizes[dim], count) for dim, count in counts.items()]
    title_keys = [key for key in swept_keys(dataset) if dataset[key].dims[0] not in kept_dims]
    selections = []
    for index in itertools.product(*choices):
        positions = dict(zip(sizes, index, strict=True))
        data = dataset.isel(positions)
        values = {key: data[key].item() for key in title_keys}
        title = ", ".join(words.setting(dataset, *item) for item in values.items())
        label = ", ".join(words.plain_setting(dataset, *item) for item in values.items())
        selections.append(Selection(data, title, label, positions))
    total = math.prod(sizes.values())
    note = f"{len(selections)} of {total:,} settings shown"
    return selections, note if len(selections) < total else ""
