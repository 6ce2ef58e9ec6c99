"""Gather a finished study's records into one labelled dataset."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from aoi_jax.model.system import cost_scale
from aoi_jax.policies.base.action_table import tabulate
from aoi_jax.report.confidence import half_width
from aoi_jax.report.netcdf import FORMAT_VERSION, POINT_DIMENSIONS
from aoi_jax.simulation.slot_log import follow
from aoi_jax.simulation.statistics import DIMENSIONS
from aoi_jax.storage.keys import NUMERICS_VERSION
from aoi_jax.storage.records import Record
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.study import Study

Places = dict[str, list[int]]  # where a point's own users and constraints lie in the dataset's
_ROW_DIMENSIONS = DIMENSIONS | {"aoi": ("replica",), "aoi_uncapped": ("replica",)}
_ROW_DIMENSIONS |= dict.fromkeys(["gap", "gap_ci95", "gap_at_most", "gap_at_most_ci95"], ())
_ROW_DIMENSIONS |= dict.fromkeys(["warmup_slots", "unmet_by_noise"], ())
_ROW_DIMENSIONS |= {"trace_age": ("trace_time", "aoi_user")}
_ROW_DIMENSIONS |= dict.fromkeys(["trace_picked", "trace_delivered"], ("trace_time", "user"))
_TRACED_SLOTS = 60
_FIRST_LABEL = {"replica": 0, "age": 1, "slot": 0, "checkpoint": 0, "frontier": 0, "trace_time": 0}
# What holds for the records of earlier releases, which do not say.
_UNRECORDED = {"versions": json.dumps({"aoi_jax": "0.1.0"}), "device": "unknown", "backend": "xla"}
_NAN = np.array(np.nan)
_NO_COST = 1e-9  # an optimum of 0 has no relative gap


def _point_record(study: Study, point: int) -> Record:
    system, headroom = study.systems[point], study.headroom(point)
    target, users = system.target, system.shape.deadline_users
    record = {"weight": system.weight, "target": target, "age_cap": np.array(float(system.max_age))}
    record["target_limit"] = target * (headroom.upper if headroom.infeasible else np.nan)
    if len(system.bounds) > users:
        record["bound"] = system.bounds[users:]
    if study.sweep.settings.optimum:
        solved = study.found(study.optimum_key(point))
        bounded = system.shape.aoi_users and not headroom.infeasible
        record["aoi_optimal"] = solved.get("aoi", _NAN)
        record["price"] = solved.get("price", target * np.nan)[:users]
        if len(system.bounds) > users:
            record["usage_price"] = solved.get("price", system.bounds * np.nan)[users:]
        record["aoi_lower_bound"] = study.found(study.bound_key(point))["aoi"] if bounded else _NAN
    if "aoi" in (frontier := study.found(study.frontier_key(point))):
        record |= {f"frontier_{name}": frontier[name] for name in frontier if name != "failure"}
    return record


def _gap(name: str, found: Record, study: Study, row: Row, record: Record) -> Record:
    """Noise in usage moves the optimum too, by its prices. Near the edge, that dominates."""
    best, prices = found.get("aoi", _NAN), found.get("price", np.nan * row.system.bounds)
    usage = study.usage_by_replica(row)
    moved = ((prices * row.system.shape.signs)[:, None] * usage).sum(axis=0)
    # A ratio means nothing if its denominator is 0 within noise, or if no cost was ever seen.
    least = np.fmax(_NO_COST * cost_scale(row.system), half_width(moved))
    best = best if best > least and record["aoi"].any() else _NAN
    ratio = record["aoi"].mean() / best
    return {name: ratio - 1, f"{name}_ci95": half_width(record["aoi"] - ratio * moved) / best}


def _row_record(study: Study, row: Row) -> Record:
    record = {name: own for name, own in study.store[row.key].items() if name in DIMENSIONS}
    cost, weight = record.get("mean_cost", record["mean_age"]), row.system.weight[:, None]
    record.setdefault("beyond_cap", np.nan * cost)  # version 1 lacks it
    record["settled"] = np.array(study.settled(row))
    for name, by_user in (("aoi", cost), ("aoi_uncapped", cost + record["beyond_cap"])):
        weighted = weight * by_user if len(cost) else np.full((1, row.replicas), np.nan)
        record[name] = weighted.mean(axis=0)
    is_judged = row.replicas > 1 and _status(study, row) == "unmet"
    record["unmet_by_noise"] = np.array(
        float(study.is_unmet_by_noise(row)) if is_judged else np.nan
    )
    record["warmup_slots"] = np.array(row.warmup * row.system.mean_length)
    if study.sweep.settings.plots.traces and "failure" not in study.store[row.key]:
        compiles = "xla" not in _made_by(study, row, "backend")
        path = follow(row.policy, row.system, row.seed, 0, row.warmup, _TRACED_SLOTS, compiles)
        record |= {f"trace_{name}": path[name] for name in ("age", "picked", "delivered")}
    if study.sweep.settings.optimum:
        record |= _gap("gap", study.found(study.delivered_key(row)), study, row, record)
        record |= _gap(
            "gap_at_most", study.found(study.delivered_bound_key(row)), study, row, record
        )
    return record


def _status(study: Study, row: Row) -> str:
    # The optimum's own test can prove infeasible what is too large for the usual one.
    key = study.optimum_key(row.point)
    if study.headroom(row.point).infeasible or (key is not None and not study.found(key)):
        return "infeasible"
    if "failure" in study.store[row.key]:
        return ""
    return "unmet" if (study.shortfalls(row) > 0).any() else "ok"


def _labels(study: Study) -> tuple[dict[str, Any], list[Places]]:
    """The names of all points' users and constraints, and each point's places among them."""
    names = [
        {
            "aoi_user": scenario.names("aoi"),
            "deadline_user": (deadline := scenario.names("deadline")),
            "user": scenario.user_order(),
            "constraint": [".".join(own) for own in study.constraint_names(point)[len(deadline) :]],
        }
        for point, (_, scenario) in enumerate(study.sweep.points)
    ]
    coords, position = {}, {}
    for dim in names[0]:
        longest_first = sorted((own[dim] for own in names), key=len, reverse=True)
        labels = list(dict.fromkeys(name for own in longest_first for name in own))
        position[dim] = {name: index for index, name in enumerate(labels)}
        if labels or dim != "constraint":
            coords[dim] = np.array(labels, str)
    places = [{dim: [position[dim][name] for name in own[dim]] for dim in own} for own in names]
    return coords, places


def _stack(
    name: str, sizes: Mapping[str, int], records: Sequence[Record], places: Sequence[Places]
) -> np.ndarray:
    """One array for all records. A point that lacks some users, ages or replicas has NaN there."""
    stacked = np.full((len(records), *sizes.values()), np.nan)
    for position, (record, place) in enumerate(zip(records, places, strict=True)):
        if name in record:
            own = zip(sizes, record[name].shape, strict=True)
            stacked[position, ...][tuple(place.get(dim, slice(n)) for dim, n in own)] = record[name]
    return stacked


def build_dataset(study: Study) -> xr.Dataset:
    sweep, (named, places) = study.sweep, _labels(study)
    coords = {"policy": [entry.label for entry in sweep.policies], **named}
    by_point = {axis[0].key: len(axis[0].values) for axis in sweep.axes}
    by_row = by_point | {"policy": len(sweep.policies)}
    rows = [_row_record(study, row) for row in study.rows]
    if any("mean_cost" in own for own in rows):
        rows = [{"mean_cost": own["mean_age"]} | own for own in rows]
    points = [_point_record(study, point) for point in range(len(places))]
    tables = [
        (by_row, rows, [places[row.point] for row in study.rows], _ROW_DIMENSIONS),
        (by_point, points, places, POINT_DIMENSIONS),
    ]
    sizes = {dim: len(labels) for dim, labels in coords.items()}
    for _, records, _, dimensions in tables:
        for name, shape in {
            (name, own.shape) for record in records for name, own in record.items()
        }:
            for dim, size in zip(dimensions[name], shape, strict=True):
                sizes[dim] = max(sizes.get(dim, 0), size)
    coords |= {dim: n + np.arange(sizes[dim]) for dim, n in _FIRST_LABEL.items() if dim in sizes}
    coords |= {swept.key: (axis[0].key, swept.values) for axis in sweep.axes for swept in axis}

    variables = {}
    for outer, records, where, dimensions in tables:
        for name, dims in dimensions.items():
            if any(name in record for record in records):
                stacked = _stack(name, {dim: sizes[dim] for dim in dims}, records, where)
                shape = *outer.values(), *stacked.shape[1:]
                variables[name] = (*outer, *dims), stacked.reshape(shape)
    texts = {"status": [_status(study, row) for row in study.rows]}
    for name in ("device", "backend"):
        texts[name] = [", ".join(_made_by(study, row, name)) for row in study.rows]
    for name, cells in texts.items():
        variables[name] = tuple(by_row), np.reshape(cells, tuple(by_row.values()))
    dataset = xr.Dataset(variables, coords, _attributes(study))
    simulated = [row for row in study.rows if "failure" not in study.store[row.key]]
    if sweep.settings.decisions and simulated:
        picks = xr.concat([_decisions(study, row) for row in simulated], "policy")
        picks = picks.assign_coords(policy=[row.label for row in simulated])
        dataset["decisions"] = picks.reindex(policy=dataset["policy"], fill_value="")
    return dataset


def _decisions(study: Study, row: Row) -> xr.DataArray:
    record, scenario = study.store[row.key], study.sweep.points[row.point].scenario
    backlogs = np.vstack([record[name] for name in ("backlog", "usage_backlog") if name in record])
    table = tabulate(scenario, row.system, row.policy.scheduler(row.system), backlogs.mean(axis=1))
    return table.reset_coords(drop=True)


def _made_by(study: Study, row: Row, name: str) -> list[str]:
    """The `versions`, `device` or `backend` that a row was computed with."""
    return study.store[row.key].get(name, np.array([_UNRECORDED[name]])).tolist()


def _attributes(study: Study) -> dict[str, Any]:
    def distinct(name: str) -> list[str]:
        return sorted({own for row in study.rows for own in _made_by(study, row, name)})

    used = list(map(json.loads, distinct("versions")))
    libraries = "aoi_jax", "jax", "jaxlib", "numpy"
    each = {name: sorted({own.get(name, "unknown") for own in used}) for name in libraries}
    versions = {name: ", ".join(found) for name, found in each.items()}
    return {
        "format_version": FORMAT_VERSION,
        "numerics_version": NUMERICS_VERSION,
        "config": json.dumps(study.sweep.resolved(), default=str),
        "ignore_v": json.dumps(
            sorted({row.label for row in study.rows if "V" in row.policy.ignores})
        ),
        "swept": json.dumps(study.sweep.swept_keys),
        "versions": json.dumps(versions),
        "device": ", ".join(distinct("device")),
        "backend": ", ".join(distinct("backend")),
    }
