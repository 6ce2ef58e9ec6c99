"""Warnings about a finished sweep's results."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from aoi_jax.dp.grid import Grid
from aoi_jax.dp.optimum import optimum_bytes
from aoi_jax.sweep.study import Study
from aoi_jax.units import format_bytes, format_count

_MOST_OF_A_KIND = 5
_CAP_SHARE = 0.01


def _at(study: Study, point: int) -> str:
    described = study.config._points[point].describe()
    return f" at {described}" if described else ""


def _infeasible(study: Study, status: np.ndarray) -> Iterator[str]:
    for point in np.flatnonzero(status[:, 0] == "infeasible").tolist():
        headroom, targets = study.headroom(point), study.systems[point].target
        names = study.config._points[point].scenario.names("deadline")
        start = f"infeasible{_at(study, point)}:"
        if np.count_nonzero(targets) == 1:
            user = targets.argmax()
            yield (
                f"{start} no policy gives {names[user]} {targets[user]:g} packets a frame. "
                f"The largest feasible target is {targets[user] * headroom.upper:.8g}."
            )
        elif headroom.infeasible:
            exact = headroom.lower > headroom.upper * (1 - 1e-6)
            yield (
                f"{start} no policy meets all targets. Together they reach"
                f" {'' if exact else 'at most '}{headroom.upper:.4%} of their values."
            )
        else:
            yield f"{start} no policy meets all targets."


def _unmet(study: Study, status: np.ndarray) -> Iterator[str]:
    for row, state in zip(study.rows, status.ravel(), strict=True):
        if state == "unmet":
            delivered, targets = study.throughput(row), row.system.target
            user = np.argmin(np.where(targets > 0, delivered / np.maximum(targets, 1e-300), np.inf))
            name = study.config._points[row.point].scenario.names("deadline")[user]
            mend = " Raise slots or lower V." if row.policy._uses_v else ""
            yield (
                f"unmet{_at(study, row.point)}: {row.label} gave {name} {delivered[user]:.5g} of "
                f"{targets[user]:g} packets a frame, so its AoI looks better than it is.{mend}"
            )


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
    settings = study.config._settings
    if settings.optimum or settings.frontier:
        for shape in dict.fromkeys(system.shape for system in study.systems):
            if shape.aoi_users and not study.optimum_fits(shape):
                yield (
                    f"the optimum of {shape.users} users needs"
                    f" {format_count(Grid.reachable(shape).states)} states and"
                    f" {format_bytes(optimum_bytes(shape))}, which is too large. Its cells are"
                    " empty; see aoi_lower_bound."
                )
    keys = {
        key_of(point): point
        for point in range(len(study.systems))
        for key_of in (study.optimum_key, study.frontier_key, study.feasibility_key)
    }
    for key, point in (keys | {study.delivered_key(row): row.point for row in study.rows}).items():
        if "failure" in (record := study.found(key)):
            yield f"a cell is left empty{_at(study, point)}: {record['failure']}"


def advise(study: Study, dataset: xr.Dataset) -> Iterator[str]:
    status = dataset["status"].to_numpy().reshape(len(study.systems), -1)
    for kind in (
        _infeasible(study, status),
        _unmet(study, status),
        _unsolved(study),
        _capped(study),
    ):
        messages = list(kind)
        yield from messages[:_MOST_OF_A_KIND]
        if len(messages) > _MOST_OF_A_KIND:
            yield (
                f"... and {len(messages) - _MOST_OF_A_KIND:,} more like the last; see the summary."
            )
