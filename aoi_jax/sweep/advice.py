"""Warnings about a finished sweep's results."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from aoi_jax.config.points import describe
from aoi_jax.dp.grid import Grid
from aoi_jax.optima.cutting_planes import optimum_bytes
from aoi_jax.sweep.study import Study
from aoi_jax.units import format_bytes, format_count

_MOST_OF_A_KIND = 5
_CAP_SHARE = 0.01


def _at(study: Study, point: int) -> str:
    described = describe(study.sweep.points[point].swept)
    return f" at {described}" if described else ""


def _infeasible(study: Study, status: np.ndarray) -> Iterator[str]:
    for point in np.flatnonzero(status[:, 0] == "infeasible").tolist():
        (lower, upper), system = study.headroom(point), study.systems[point]
        targets, reach = np.maximum(system.bounds * system.shape.signs, 0), ""
        start, exact = f"infeasible{_at(study, point)}: no policy", lower > upper * (1 - 1e-6)
        if np.count_nonzero(targets) == 1 and exact:
            _, user = study.constraint_names(point)[targets.argmax()]
            most = f"The largest feasible target is {targets.max() * upper:.8g}."
            yield f"{start} gives {user} {targets.max():g} packets a frame. {most}"
            continue
        if study.headroom(point).infeasible:
            reach = f" Together they reach {'at most ' * (not exact)}{upper:.4%} of their values."
        yield f"{start} meets all targets.{reach}"


def _unmet(study: Study, status: np.ndarray) -> Iterator[str]:
    for row, state in zip(study.rows, status.ravel(), strict=True):
        if state == "unmet":
            usage, bounds = study.usage(row), row.system.bounds
            surplus = row.system.shape.signs * (usage - bounds)
            worst = np.argmin(surplus / np.maximum(bounds, 1e-300))
            column, user = study.constraint_names(row.point)[worst]
            unit = "packets" if column == "throughput" else column
            gave = f"{row.label} gave {user} {usage[worst]:.5g} of {bounds[worst]:g} {unit} a frame"
            mend = " Raise slots or lower V." if row.policy.needs_v else ""
            yield f"unmet{_at(study, row.point)}: {gave}, so its AoI looks better than it is.{mend}"


def _capped(study: Study) -> Iterator[str]:
    shares = [study.store[row.key]["age_histogram"][:, -1].max(initial=0) for row in study.rows]
    if (count := sum(share > _CAP_SHARE for share in shares)) > 0:
        row = study.rows[int(np.argmax(shares))]
        yield (
            f"max_age shapes {count} of {len(shares)} rows: an AoI user spends up to"
            f" {max(shares):.1%} of slots at the cap ({row.label}{_at(study, row.point)}). Raise"
            " max_age if you mean ages to be unbounded."
        )


def _unsolved(study: Study) -> Iterator[str]:
    if study.sweep.settings.optimum or study.sweep.settings.frontier:
        for shape in dict.fromkeys(system.shape for system in study.systems):
            if shape.aoi_users and not study.optimum_fits(shape):
                states, size = Grid.reachable(shape).states, format_bytes(optimum_bytes(shape))
                yield (
                    f"the optimum of {shape.users} users needs {format_count(states)} states and"
                    f" {size}, which is too large. Its cells are empty; see aoi_lower_bound."
                )
    kinds = study.optimum_key, study.frontier_key, study.feasibility_key
    keys = {key_of(point): point for point in range(len(study.systems)) for key_of in kinds}
    for key, point in (keys | {study.delivered_key(row): row.point for row in study.rows}).items():
        if "failure" in (record := study.found(key)):
            yield f"a cell is left empty{_at(study, point)}: {record['failure']}"


def advise(study: Study, dataset: xr.Dataset) -> Iterator[str]:
    status = dataset["status"].to_numpy().reshape(len(study.systems), -1)
    kinds = _infeasible(study, status), _unmet(study, status), _unsolved(study), _capped(study)
    for messages in map(list, kinds):
        yield from messages[:_MOST_OF_A_KIND]
        if (more := len(messages) - _MOST_OF_A_KIND) > 0:
            yield f"... and {more:,} more like the last; see the summary."
