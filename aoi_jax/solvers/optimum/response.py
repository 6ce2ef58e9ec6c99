"""The result of a best response, and what the two ways to find one have in common."""

from typing import NamedTuple

import numpy as np

from aoi_jax.model.system import ByConstraint
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum.value_iteration import BetweenFrames, Limits

# Value iteration may back up this many cells in all. The first is about a tenth of a second.
_MAX_BACKUPS_BEFORE_DIRECT_SOLVES = 2e7
_MAX_BACKUPS_WITHOUT_DIRECT_SOLVES = 2e10
# One step of value iteration leaves the values as they are, and gives their bounds and actions.
ONE_STEP = Limits(np.float64(0), np.int64(1))


class Response(NamedTuple):
    """The best response to some prices. Costs and usage are long-run averages per frame.

    Attributes:
        prices: The Lagrange multiplier of each constraint.
        lower_bound: A lower bound on `cost - prices @ usage` for every policy.
        cost: Some policy with this `usage` costs at most this much.
        usage: What the policy uses of each constraint, negated for those with an upper bound.
        values: The relative values. The policy is the one that is greedy for them.
        start: The policy's steady state between frames, or None if it was not needed.
        converges_slowly: Whether direct solves had to take over from iteration, for this response
            or for one from which it started.
        cost_cap: The cap on a user model's costs under which `values` were found.
    """

    prices: ByConstraint
    lower_bound: float
    cost: float
    usage: ByConstraint
    values: BetweenFrames
    start: BetweenFrames | None
    converges_slowly: bool
    cost_cap: float = np.inf


def max_iterations(grid: Grid, has_direct_solves: bool, converges_slowly: bool) -> np.int64:
    """The most frames that an iteration may go through."""
    if not has_direct_solves:
        return np.int64(np.clip(_MAX_BACKUPS_WITHOUT_DIRECT_SOLVES / grid.cells, 200, 200_000))
    if converges_slowly:
        return np.int64(2)  # direct solves will be needed anyway
    return np.int64(np.clip(_MAX_BACKUPS_BEFORE_DIRECT_SOLVES / grid.cells, 200, 20_000))


def as_prices(multipliers: ByConstraint) -> Prices:
    """The backup's prices for V = 1 and Z = the Lagrange multipliers, as a batch of one."""
    return Prices(np.ones(1), multipliers[:, None])
