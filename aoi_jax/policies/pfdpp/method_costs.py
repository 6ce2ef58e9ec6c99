"""Rough seconds of one core for the two quick ways to follow the frame policy.

`python -m benchmarks methods` checks the choice. A wrong guess only costs time.
"""

from collections.abc import Sequence

import numpy as np

from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import RowWorkload
from aoi_jax.solvers.grid import Grid

_PER_PAIR_OF_CELLS, _PER_SOLVED_CELL, _PER_REUSED_SLOT = 1e-8, 3e-9, 6e-8
_TO_COMPILE_ON_XLA = 1.0  # more than it takes to compile a table's reader and its builder
_SWING = 25  # how far a virtual queue strays from where it rests


def resting_ratio(system: System) -> float:
    """Z/V, if updates came evenly in the slots that the deadline user leaves."""
    if not system.shape.aoi_users or not system.shape.deadline_users:
        return 0.0
    success = system.deadline_channels.stationary().clip(0.01)
    free = max(1 - float((system.target / success).sum() / system.mean_length), 0.01)
    even = (np.sqrt(system.weight / system.aoi_channels.stationary().clip(0.01)).sum() / free) ** 2
    return float(min(even, system.weight.sum() * system.max_age**2) / 2)


def of_table(work: Sequence[RowWorkload]) -> float:
    """Half of the switches lie below a few times the cost of a slot at the cap."""
    system = work[0].system
    ratios = [resting_ratio(own) + _SWING / own.V for own, _, _ in work if own.V > 0]
    reach, halfway = max(ratios, default=0), 3.5 * system.weight.sum() * system.max_age
    return (
        _PER_PAIR_OF_CELLS
        * Grid.reachable(system.shape).cells ** 2
        * reach
        / (reach + halfway + 1e-9)
    )


def of_reuse(work: Sequence[RowWorkload]) -> float:
    """Z passes through each multiple of its unit, up to a little beyond where it rests."""
    cells, seconds = Grid.reachable(work[0].system.shape).cells, _TO_COMPILE_ON_XLA
    for system, frames, replicas in work:
        values = (system.V * resting_ratio(system) + _SWING) * system.constraints[0].unit.prod()
        seconds += _PER_SOLVED_CELL * cells * min(values, frames * replicas)
        seconds += _PER_REUSED_SLOT * frames * replicas * system.shape.frame_length
    return seconds
