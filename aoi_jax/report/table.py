"""The summary: a row for each point and policy."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from aoi_jax.report.metrics import METRICS, Row
from aoi_jax.report.netcdf import stored_config, swept_dims, swept_keys, with_all_dims
from aoi_jax.report.options import MetricOptions


def _rows(dataset: xr.Dataset, outer: list[str]) -> Iterator[Row]:
    """Cutting away the padding keeps a row's last digits independent of the other points."""
    options = MetricOptions.model_validate(stored_config(dataset)["metrics"])
    sizes = {dim: dataset.sizes[dim] for dim in outer}
    arrays = {}
    for name, array in dataset.data_vars.items():
        if array.dtype.kind == "f" and set(array.dims) <= {
            *outer,
            "aoi_user",
            "deadline_user",
            "age",
            "replica",
        }:
            inner = [dim for dim in array.dims if dim not in outer]
            whole = array.variable.set_dims(sizes | {dim: dataset.sizes[dim] for dim in inner})
            arrays[str(name)] = inner, whole.to_numpy()
    names = {dim: dataset[dim].to_numpy() for dim in ("aoi_user", "deadline_user")}
    for index in np.ndindex(*sizes.values()):
        data = {name: array[index] for name, (_, array) in arrays.items()}
        present = {
            "aoi_user": ~np.isnan(data["weight"]),
            "deadline_user": ~np.isnan(data["target"]),
            "age": dataset.indexes["age"].to_numpy() <= data["age_cap"],
            "replica": ~(np.isnan(data["aoi"]) & np.isnan(data["throughput"]).all(axis=0)),
        }
        padded = {dim: mask for dim, mask in present.items() if not mask.all()}
        for name, (inner, _) in arrays.items():
            for axis, dim in enumerate(inner):
                if dim in padded:
                    data[name] = data[name].compress(padded[str(dim)], axis=axis)
        aoi_users, deadline_users = (names[dim][present[dim]].tolist() for dim in names)
        yield Row(data, aoi_users, deadline_users, options)


def summary(results: xr.Dataset) -> pd.DataFrame:
    """The table of `summary.csv`, from the dataset that `run` returns. A value
    that does not exist is NaN."""
    dataset = with_all_dims(results)
    outer = [*swept_dims(dataset), "policy"]
    status = dataset["status"].transpose(*outer)
    labels = {
        key: dataset[key].variable.set_dims(dict(status.sizes)).to_numpy().ravel()
        for key in [*swept_keys(dataset), "policy"]
    }
    cells = [
        dict(column for metric in METRICS for column in metric(row))
        for row in _rows(dataset, outer)
    ]
    # Start from the row with the most users, so that each metric's columns stay together.
    columns = dict.fromkeys(column for row in [max(cells, key=len), *cells] for column in row)
    return pd.concat(
        [
            pd.DataFrame(labels | {"status": status.to_numpy().ravel()}),
            pd.DataFrame(cells, columns=list(columns)),
        ],
        axis=1,
    )


def to_csv(table: pd.DataFrame) -> bytes:
    """Floats keep every digit. A byte-order mark, only where it is needed, tells
    spreadsheets the encoding."""
    text = table.to_csv(index=False, lineterminator="\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
