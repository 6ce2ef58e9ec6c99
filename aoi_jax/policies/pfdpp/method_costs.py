"""Rough estimates of the time that pfDPP's methods `table` and `reuse` take on one core.

`auto` takes the method with the lower estimate, and `python -m benchmarks methods` checks that
choice. Both methods make the same decisions, so a wrong estimate only costs time.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoi_jax.model.system import System
from aoi_jax.solvers.frame.switches import large_slot_cost
from aoi_jax.solvers.grid import Grid

_TABLE_SECONDS_PER_CELL_SQUARED = 1e-8
_SOLVE_SECONDS_PER_CELL = 3e-9
_REUSE_SECONDS_PER_SLOT = 6e-8
# `reuse` runs on XLA, which takes this much longer to compile than a table's reader and builder.
_EXTRA_COMPILE_SECONDS = 1.0
# A virtual queue strays about this many packets from its steady-state length.
_BACKLOG_FLUCTUATION = 25
# Half of a table's switches lie at ratios below this many times the largest cost of a slot.
_MEDIAN_SWITCH_IN_SLOT_COSTS = 3.5


class RowWorkload(NamedTuple):
    """The system and the size of a row that is about to be simulated."""

    system: System
    frames: int
    replicas: int


def steady_state_ratio(system: System) -> float:
    """An estimate of the Z/V at which the deadline user's virtual queue settles.

    Suppose that the deadline user leaves a share f of the slots free, and that the AoI users'
    updates are evenly spaced in those. With weights w and success probabilities p, a slot then
    costs about (sum sqrt(w / p))^2 / (2 f). The estimate is the size of the slope of that in f.
    """
    shape = system.shape
    if not (shape.aoi_users and shape.deadline_users and shape.minimises_aoi):
        return 0.0
    deadline_success, aoi_success = np.split(system.mean_success.clip(0.01), [shape.deadline_users])
    busy_share = float((system.target / deadline_success).sum() / system.mean_length)
    free_share = max(1 - busy_share, 0.01)
    without_age_cap = (np.sqrt(system.weight / aoi_success).sum() / free_share) ** 2
    at_age_cap = system.weight.sum() * system.max_age**2
    return float(min(without_age_cap, at_age_cap) / 2)


def table_seconds(work: Sequence[RowWorkload]) -> float:
    """The time to build the part of the table that these rows will read."""
    system = work[0].system
    ratios_read = [
        steady_state_ratio(row.system) + _BACKLOG_FLUCTUATION / row.system.V
        for row in work
        if row.system.V > 0
    ]
    max_ratio = max(ratios_read, default=0)
    median_switch = _MEDIAN_SWITCH_IN_SLOT_COSTS * large_slot_cost(system)
    whole_table = _TABLE_SECONDS_PER_CELL_SQUARED * Grid.reachable(system.shape).cells ** 2
    return whole_table * max_ratio / (max_ratio + median_switch)


def reuse_seconds(work: Sequence[RowWorkload]) -> float:
    """The time to solve each distinct frame of these rows once, and to simulate them on XLA.

    Z is a whole number of some fraction of a packet, and passes through each such value up to a
    little beyond its steady state.
    """
    cells = Grid.reachable(work[0].system.shape).cells
    seconds = _EXTRA_COMPILE_SECONDS
    for system, frames, replicas in work:
        max_backlog = system.V * steady_state_ratio(system) + _BACKLOG_FLUCTUATION
        units = math.prod(constraint.unit.prod() for constraint in system.constraints)
        # A cost need not be a whole number, so the virtual queue of a limit seldom repeats.
        distinct_backlogs = np.inf if system.shape.counts("cost").any() else max_backlog * units
        seconds += _SOLVE_SECONDS_PER_CELL * cells * min(distinct_backlogs, frames * replicas)
        seconds += _REUSE_SECONDS_PER_SLOT * frames * replicas * system.shape.frame_length
    return seconds
