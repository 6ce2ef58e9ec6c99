"""Each policy at its best V."""

import json
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from aoi_jax.config.schema.settings import check_best
from aoi_jax.config.schema.values import BadKey, as_text
from aoi_jax.errors import InputError, SweepWarning
from aoi_jax.report.netcdf import (
    POINT_DIMENSIONS,
    stored_config,
    swept_dims,
    swept_keys,
    with_all_dims,
)
from aoi_jax.report.table import summary

_MOST_WARNINGS = 5


def chosen_key(dataset: xr.Dataset) -> str | None:
    return stored_config(dataset).get("best")


def at_best(dataset: xr.Dataset, key: str) -> xr.Dataset:
    """The dataset without the axis of `key`. Its value is a variable, NaN where it makes no
    difference. Where no row qualifies, all is NaN and the status is empty."""
    dataset = with_all_dims(dataset)
    dim, aoi = str(dataset[key].dims[0]), dataset["aoi"].mean("replica")
    counts = (dataset["status"] == "ok") & (dataset.get("settled", np.nan) != 0) & aoi.notnull()
    position = aoi.where(counts, np.inf).argmin(dim).reset_coords(drop=True)
    together = [own for own in swept_keys(dataset) if dataset[own].dims == (dim,)]
    varies = (aoi.max(dim) > aoi.min(dim)) | (dataset.sizes[dim] == 1)
    found, reduced = (
        counts.any(dim),
        dataset.drop_vars(together).drop_vars("decisions", errors="ignore"),
    )
    for name, array in reduced.data_vars.items():
        if dim in array.dims and name in POINT_DIMENSIONS:
            reduced[name] = array.isel({dim: 0})
        elif dim in array.dims:
            reduced[name] = array.isel({dim: position}).where(
                found, "" if array.dtype.kind in "UO" else np.nan
            )
    for own in together:
        values = xr.DataArray(dataset[own].values, dims=dim).isel({dim: position})
        reduced[own] = values.where(found & varies)
    kept = [own for own in swept_keys(dataset) if own not in together]
    return reduced.assign_attrs(swept=json.dumps(kept))


def _table(dataset: xr.Dataset, key: str) -> pd.DataFrame:
    reduced = at_best(dataset, key)
    rows, outer = summary(reduced), [*swept_dims(reduced), "policy"]
    chosen = [own for own in swept_keys(dataset) if own not in swept_keys(reduced)]
    for place, own in enumerate(chosen, list(rows).index("policy") + 1):
        rows.insert(place, own, reduced[own].transpose(*outer).values.ravel())
    return rows


def advise(dataset: xr.Dataset, key: str | None = None) -> list[str]:
    def findings(key: str) -> Iterator[str]:
        rows, grid = _table(dataset, key), np.atleast_1d(dataset[key].values)
        others = list(rows)[: list(rows).index("policy")]
        for _, row in rows.iterrows():
            place = ", ".join(f"{own}={as_text(row[own], '.10g')}" for own in others)
            start = f"best {key}{' at ' * bool(place)}{place}: {row['policy']}"
            if pd.isna(row["status"]):
                yield f"{start} has no row that is ok and settled. Lower V, or raise slots."
            elif grid.dtype.kind in "if" and len(grid) > 1 and row[key] != 0:
                for end, side in ((grid.min(), "lower"), (grid.max(), "higher")):
                    if row[key] == end:
                        yield f"{start} is best at {end:g}, the end of the grid. Add {side} values."

    found = list(findings(key)) if (key := key or chosen_key(dataset)) else []
    more = [f"... and {len(found) - _MOST_WARNINGS:,} more like the last; see the table."]
    return found[:_MOST_WARNINGS] + more * (len(found) > _MOST_WARNINGS)


def best_table(dataset: xr.Dataset) -> pd.DataFrame | None:
    """If the config asked for one."""
    return _table(dataset, key) if (key := chosen_key(dataset)) else None


def best(results: xr.Dataset, over: str = "V") -> pd.DataFrame:
    """Take each policy at its best V, for each setting of the other axes.

    That is the row with the least `aoi` among those that are `ok` and not unsettled.

    Args:
        results: What `run` or `load_results` returned, or a selection from it.
        over: The swept key: `V`, `discount` or a policy's option.

    Returns:
        The table of `best.csv`, with the summary's columns. `over` is NaN for a policy that it does
        not change, and the results are NaN where no row qualifies.

    Raises:
        InputError: If `over` was not swept.

    Warns:
        SweepWarning: If the best lies at an end of the grid, or no row qualifies.

    >>> import aoi_jax
    >>> config = aoi_jax.load_config("fig2", {"slots": 2e4, "V": [0, 1, 200], "optimum": False})
    >>> best(aoi_jax.run(config, policies=["psdpp"]))["V"].tolist()
    [1.0]
    """
    try:
        check_best(over, swept_keys(results))
    except BadKey as error:
        raise InputError(f"best: {error}") from None
    for message in advise(results, over):
        warnings.warn(message, SweepWarning, stacklevel=2)
    return _table(results, over)
