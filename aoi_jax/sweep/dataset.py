"""Gather a finished study's records into one labelled dataset."""

import json
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from aoi_jax import __version__
from aoi_jax.dp.bounds import aoi_lower_bound
from aoi_jax.policies._action_table import tabulate
from aoi_jax.records import Record
from aoi_jax.report.netcdf import FORMAT_VERSION, POINT_DIMENSIONS
from aoi_jax.simulation.statistics import DIMENSIONS
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.store import NUMERICS_VERSION
from aoi_jax.sweep.study import Study

_ROW_DIMENSIONS = DIMENSIONS | {"aoi": ("replica",), "gap": ()}
_FIRST_LABEL = {"replica": 0, "age": 1, "slot": 0, "checkpoint": 0, "frontier": 0}


def _point_record(study: Study, point: int) -> Record:
    system, headroom = study.systems[point], study.headroom(point)
    record = {
        "weight": system.weight,
        "target": system.target,
        "age_cap": np.array(float(system.max_age)),
    }
    record["target_limit"] = system.target * (headroom.upper if headroom.infeasible else np.nan)
    if study.config._settings.optimum:
        solved = study.found(study.optimum_key(point))
        bounded = system.shape.aoi_users and not headroom.infeasible
        record["aoi_optimal"] = solved.get("aoi", np.array(np.nan))
        record["price"] = solved.get("price", system.target * np.nan)
        record["aoi_lower_bound"] = np.array(aoi_lower_bound(system) if bounded else np.nan)
    if "aoi" in (frontier := study.found(study.frontier_key(point))):
        record["frontier_aoi"], record["frontier_throughput"] = (
            frontier["aoi"],
            frontier["throughput"],
        )
    return record


def _row_record(study: Study, row: Row) -> Record:
    record = dict(study.store[row.key])
    weighted = row.system.weight[:, None] * record["mean_age"]
    record["aoi"] = weighted.mean(axis=0) if len(weighted) else np.full(row.replicas, np.nan)
    if study.config._settings.optimum:
        record["gap"] = (
            record["aoi"].mean() / study.found(study.delivered_key(row)).get("aoi", np.nan) - 1
        )
    return record


def _status(study: Study, row: Row, point: Record) -> str:
    # The optimum's own test can prove infeasible what is too large for the usual one.
    key = study.optimum_key(row.point)
    if not np.isnan(point["target_limit"]).all() or (key is not None and not study.found(key)):
        return "infeasible"
    least = row.system.target * (1 - study.config._settings.unmet_tolerance)
    return "unmet" if (study.throughput(row) < least).any() else "ok"


def _stack(
    name: str,
    dims: tuple[str, ...],
    records: Sequence[Record],
    places: Sequence[Mapping[str, list[int]]],
    sizes: Mapping[str, int],
) -> np.ndarray:
    """One array for all records. A point that lacks some users, ages or replicas has NaN there."""
    stacked = np.full((len(records), *(sizes[dim] for dim in dims)), np.nan)
    for position, (record, place) in enumerate(zip(records, places, strict=True)):
        if name in record:
            own = (
                place.get(dim, slice(size))
                for dim, size in zip(dims, record[name].shape, strict=True)
            )
            stacked[position, ...][tuple(own)] = record[name]
    return stacked


def build_dataset(study: Study) -> xr.Dataset:
    config = study.config
    scenarios = [point.scenario for point in config._points]
    names = [
        {
            "aoi_user": scenario.names("aoi"),
            "deadline_user": scenario.names("deadline"),
            "user": scenario.pick_order(),
        }
        for scenario in scenarios
    ]
    coords: dict[str, Any] = {"policy": [entrant.label for entrant in config._entrants]}
    places: list[dict[str, list[int]]] = [{} for _ in names]
    for dim in names[0]:
        longest_first = sorted((own[dim] for own in names), key=len, reverse=True)
        position = {
            name: index
            for index, name in enumerate(
                dict.fromkeys(name for own in longest_first for name in own)
            )
        }
        coords[dim] = np.array(list(position), str)
        for place, own in zip(places, names, strict=True):
            place[dim] = [position[name] for name in own[dim]]

    points = [_point_record(study, point) for point in range(len(scenarios))]
    rows = [_row_record(study, row) for row in study.rows]
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    for records, dimensions in ((points, POINT_DIMENSIONS), (rows, _ROW_DIMENSIONS)):
        for record in records:
            for name, array in record.items():
                for dim, size in zip(dimensions[name], array.shape, strict=True):
                    sizes[dim] = max(sizes.get(dim, 0), size)
    coords |= {
        dim: first + np.arange(sizes[dim]) for dim, first in _FIRST_LABEL.items() if dim in sizes
    }
    swept = {axis[0].key: len(axis[0].values) for axis in config._axes}
    coords |= {member.key: (axis[0].key, member.values) for axis in config._axes for member in axis}

    variables = {}
    row_places = [places[row.point] for row in study.rows]
    by_row = swept | {"policy": sizes["policy"]}
    for outer, records, where, dimensions in (
        (by_row, rows, row_places, _ROW_DIMENSIONS),
        (swept, points, places, POINT_DIMENSIONS),
    ):
        for name, dims in dimensions.items():
            if any(name in record for record in records):
                stacked = _stack(name, dims, records, where, sizes)
                variables[name] = xr.Variable(
                    (*outer, *dims), stacked.reshape((*outer.values(), *stacked.shape[1:]))
                )
    status = np.array([_status(study, row, points[row.point]) for row in study.rows])
    variables["status"] = xr.Variable(tuple(by_row), status.reshape(tuple(by_row.values())))
    dataset = xr.Dataset(variables, coords, _attributes(study))
    if config._settings.decisions:
        dataset["decisions"] = xr.concat([_decisions(study, row) for row in study.rows], "policy")
    return dataset


def _decisions(study: Study, row: Row) -> xr.DataArray:
    backlog = study.store[row.key]["backlog"].mean(axis=1)
    prepared = row.policy if row.code else row.policy.prepare(row.system)
    return tabulate(
        study.config._points[row.point].scenario, row.system, prepared, backlog
    ).reset_coords(drop=True)


def _attributes(study: Study) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "numerics_version": NUMERICS_VERSION,
        "config": json.dumps(study.config.to_dict(), default=str),
        "swept": json.dumps([member.key for axis in study.config._axes for member in axis]),
        "versions": json.dumps(
            {"aoi_jax": __version__}
            | {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
        ),
        "device": study.workers.description,
    }
