"""What a vertical axis can show, for every point and policy."""

import json
from typing import NamedTuple

import numpy as np
import xarray as xr

from aoi_jax.config.schema.settings import PlotOptions, split_metric
from aoi_jax.errors import InputError
from aoi_jax.report.confidence import half_width
from aoi_jax.report.constraints import by_column, words_for, worst_of
from aoi_jax.report.figures import words
from aoi_jax.report.netcdf import stored_config, swept_dims
from aoi_jax.report.table import summary

_NAMES = {
    "aoi": "Average AoI{} (slots)",
    "peak_aoi": "Peak AoI{} (slots)",
    "at_max_age": "Share of slots at the cap{}",
    "throughput": "Throughput{} (packets/frame)",
    "attempts": "Attempts{} (per frame)",
    "backlog": "Mean virtual queue Z{}",
    "drop_rate": "Drop rate{}",
}
_GAPS = {"gap": "Gap to optimum (%)", "gap_at_most": "Gap to lower bound (%)"}


class Quantity(NamedTuple):
    label: str
    values: xr.Dataset  # `mean` and `band`, perhaps `first` for one replica, and reference lines


def mean_and_band(samples: xr.DataArray) -> xr.Dataset:
    """Over replicas, of which points may have different numbers."""
    samples = samples.transpose(..., "replica")
    values, first = samples.to_numpy(), samples.isel(replica=0, drop=True)
    mean, band = (np.full(first.shape, np.nan) for _ in range(2))
    for index in np.ndindex(mean.shape):
        if len(own := values[index][~np.isnan(values[index])]):
            mean[index], band[index] = own.mean(), half_width(own)
    return xr.Dataset(
        {"mean": first.copy(data=mean), "band": first.copy(data=band), "first": first}
    )


def _gap(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Results of version 0.1.0 lack the interval."""
    band = dataset.get(f"{name}_ci95", np.nan * dataset[name])
    return 100 * xr.Dataset({"mean": dataset[name], "band": band})


def _from_summary(dataset: xr.Dataset, column: str) -> xr.Dataset:
    """A quantile or threshold need not be among those that the config asked for."""
    name, config = split_metric(column)[0], stored_config(dataset)
    if name.startswith("age_p"):
        config["metrics"]["quantiles"] = [float(name.removeprefix("age_p")) / 100]
    if name.startswith("age_above_"):
        config["metrics"]["age_thresholds"] = [int(name.removeprefix("age_above_"))]
    rows = summary(dataset.assign_attrs(config=json.dumps(config)))
    if column not in rows:
        raise InputError(
            f"plots.y: these results have no '{column}'. Name a column of the summary."
        )
    like = dataset["status"].transpose(*swept_dims(dataset), "policy")
    band = rows.get(column.replace(name, f"{name}_ci95", 1), np.nan * rows[column])
    parts = {"mean": rows[column], "band": band}
    return xr.Dataset(
        {
            key: like.copy(data=np.reshape(own.to_numpy(float), like.shape))
            for key, own in parts.items()
        }
    )


def metric(dataset: xr.Dataset, column: str) -> Quantity:
    name, user = split_metric(column)
    of_user, samples = f" of {user}" * bool(user), {"aoi": "mean_age", "peak_aoi": "mean_peak_age"}
    if column == "aoi":
        values = mean_and_band(dataset["aoi"])
        if "aoi_optimal" in dataset:
            values["optimum"] = dataset["aoi_optimal"]
            if (dataset["aoi_optimal"].isnull() & dataset["aoi_lower_bound"].notnull()).any():
                values["lower bound"] = dataset["aoi_lower_bound"]
        return Quantity(words.aoi_label(dataset), values)
    if name in _GAPS and name in dataset:
        return Quantity(_GAPS[name], _gap(dataset, name))
    if name in samples and user in dataset["aoi_user"].values.tolist():
        values = mean_and_band(dataset[samples[name]].sel(aoi_user=user, drop=True))
    else:
        values = _from_summary(dataset, column)
    if column in ("peak_aoi", "aoi_uncapped"):
        label = words.aoi_label(
            dataset, "peak AoI" if name == "peak_aoi" else "AoI"
        ) + ", no cap" * (name != "peak_aoi")
    elif name.startswith("age_p"):
        label = f"{name.removeprefix('age_p')}% quantile of age{of_user} (slots)"
    elif name.startswith("age_above_"):
        label = f"P(age{of_user} > {name.removeprefix('age_above_')})"
    else:
        label = words.per_slot(dataset, _NAMES[name].format(of_user))
    return Quantity(label, values)


def _usage(dataset: xr.Dataset, column: str, own: xr.Dataset) -> Quantity | None:
    name, unit, limit = words_for(column)
    if own.sizes["constraint"] == 1:
        alone = own.isel(constraint=0, drop=True)
        label = words.per_slot(dataset, f"{name}\n({unit})")
        return Quantity(label, mean_and_band(alone["usage"]).assign({limit: alone["bound"]}))
    if not (own["bound"] > 0).any():
        return None
    share = own["usage"] / own["bound"].where(own["bound"] > 0)
    worst = mean_and_band(share.isel(constraint=worst_of(column, own)).drop_vars("constraint"))
    return Quantity(
        f"{name} /\n{limit}, worst", worst.assign({limit: xr.ones_like(dataset["age_cap"])})
    )


def for_panels(dataset: xr.Dataset, options: PlotOptions) -> list[Quantity]:
    """The chosen panels that the results have. A gap to the bound fills in for an exact one."""
    usages, found = by_column(dataset), list[Quantity | None]()
    for panel in dict.fromkeys(options.panels):
        if panel == "aoi" and (dataset.sizes["aoi_user"] or options.y != "aoi"):
            found.append(metric(dataset, options.y))
        elif panel in usages:
            found.append(_usage(dataset, panel, usages[panel]))
        elif panel == "gap" and "gap" in dataset and not options.y.startswith("gap"):
            for name, rows in (
                ("gap", dataset["gap"].notnull()),
                ("gap_at_most", dataset["gap"].isnull()),
            ):
                if name in dataset and (dataset[name].notnull() & rows).any():
                    found.append(Quantity(_GAPS[name], _gap(dataset, name).where(rows)))
    return [own for own in found if own]
