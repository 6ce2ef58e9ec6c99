"""The summary: a row for each point and policy."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from aoi_jax.config.schema.settings import MetricOptions
from aoi_jax.report.metrics import METRICS, Row
from aoi_jax.report.netcdf import stored_config, swept_dims, swept_keys, with_all_dims

# The dimensions with names along them, each with a variable that is NaN where a point lacks one.
_NAMED = {"aoi_user": "weight", "deadline_user": "target", "constraint": "bound"}


def _rows(dataset: xr.Dataset, outer: list[str]) -> Iterator[Row]:
    """Cutting away the padding keeps a row's last digits independent of the other points."""
    options = MetricOptions.model_validate(stored_config(dataset)["metrics"])
    sizes = {dim: dataset.sizes[dim] for dim in outer}
    arrays, usable = {}, {*outer, *_NAMED, "age", "replica"}
    for name, array in dataset.data_vars.items():
        if array.dtype.kind == "f" and set(array.dims) <= usable:
            inner = [dim for dim in array.dims if dim not in outer]
            whole = array.variable.set_dims(sizes | {dim: dataset.sizes[dim] for dim in inner})
            arrays[str(name)] = inner, whole.to_numpy()
    names = {dim: dataset[dim].to_numpy() if dim in dataset.dims else np.zeros(0) for dim in _NAMED}
    for index in np.ndindex(*sizes.values()):
        data = {name: array[index] for name, (_, array) in arrays.items()}
        present = {
            **{dim: ~np.isnan(data.get(name, np.zeros(0))) for dim, name in _NAMED.items()},
            "age": dataset.indexes["age"].to_numpy() <= data["age_cap"],
            "replica": ~(np.isnan(data["aoi"]) & np.isnan(data["throughput"]).all(axis=0)),
        }
        present["replica"][0] = True  # a row that was not simulated still needs its empty cells
        padded = {dim: mask for dim, mask in present.items() if not mask.all()}
        for name, (inner, _) in arrays.items():
            for axis, dim in enumerate(inner):
                if dim in padded:
                    data[name] = data[name].compress(padded[str(dim)], axis=axis)
        yield Row(data, *(names[dim][present[dim]].tolist() for dim in names), options)  # type: ignore


def summary(results: xr.Dataset) -> pd.DataFrame:
    """Make the table of `summary.csv`.

    Args:
        results: What `run` or `load_results` returned, or a selection from it.

    Returns:
        A row for each point and policy. A value that does not exist is NaN.

    >>> import aoi_jax
    >>> config = aoi_jax.load_config("fig2", {"slots": 2000, "V": [1], "optimum": False})
    >>> list(summary(aoi_jax.run(config, policies=["psdpp"])))[:5]
    ['V', 'policy', 'status', 'aoi', 'aoi_ci95']
    """
    dataset = with_all_dims(results)
    outer = [*swept_dims(dataset), "policy"]
    status = dataset["status"].transpose(*outer)
    labels = {
        key: dataset[key].variable.set_dims(dict(status.sizes)).to_numpy().ravel()
        for key in [*swept_keys(dataset), "policy"]
    }
    rows = _rows(dataset, outer)
    cells = [dict(column for metric in METRICS for column in metric(row)) for row in rows]
    # Start from the row with the most users, so that each metric's columns stay together.
    columns = dict.fromkeys(column for row in [max(cells, key=len), *cells] for column in row)
    heads = pd.DataFrame(
        labels | {"status": [own or np.nan for own in status.values.ravel().tolist()]}
    )
    return pd.concat([heads, pd.DataFrame(cells, columns=list(columns))], axis=1)


def to_csv(table: pd.DataFrame) -> bytes:
    """Floats keep every digit. Spreadsheets need a byte-order mark to read anything but ASCII."""
    for name in {"settled", "unmet_by_noise"}.intersection(table):
        table = table.assign(**{name: table[name].map({True: "true", False: "false"})})
    # A spreadsheet would take a cell that starts like a formula to be one.
    table = table.assign(policy=table["policy"].str.replace(r"^(?=[-+=@])", "'", regex=True))
    text = table.to_csv(index=False, lineterminator="\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
