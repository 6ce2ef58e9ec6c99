"""Policy iteration with sparse LU solves, for chains on which value iteration is slow.

Value iteration needs about L^2 steps for a cycle of L frames, and policy iteration a few
factorisations whatever L is. It alternates two steps. It *improves* the policy by taking the greedy
actions for the relative values h. It *evaluates* that policy, whose transition matrix over a frame
is P, by solving

    ((1 + e) I - P) d = F h - h,    h <- h + d,

where F is the Bellman operator of `value_iteration.py`. The tiny e acts as a discount of
1 / (1 + e) per frame. It keeps the matrix invertible, however many recurrent classes P has.

So the result is only a very good guess, and one more backup proves its bounds. For simple users
those are the bounds of value iteration. Other users' states need not all lead to each other, so

    `EndComponents.lower_bound`  <=  the optimal cost from the start  <=  mu . (F h - h),

where mu is the greedy policy's long-run distribution from the start.
"""

from typing import NamedTuple, Self

import jax
import numpy as np

from aoi_jax.errors import NotConverged
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.joint_mdp import JointMdp
from aoi_jax.solvers.optimum.chain import PolicyChain
from aoi_jax.solvers.optimum.state_space import StateSpace
from aoi_jax.solvers.optimum.value_iteration import ONE_STEP, RelativeValues, relative_values

# The error that rounding leaves in a residual, relative to the size of the values.
ROUNDING_TOLERANCE = 2e-15

_MAX_POLICY_ITERATIONS = 200


class Bounded(NamedTuple):
    """Relative values, with bounds on the priced cost a frame from a run's start."""

    solved: RelativeValues
    lower: float  # for every policy
    upper: float  # for the greedy one

    @classmethod
    def by_span(cls, solved: RelativeValues) -> Self:
        return cls(solved, float(solved.lower_bound), float(solved.lower_bound + solved.span))


def _by_end_components(space: StateSpace, policy: PolicyChain, solved: RelativeValues) -> Bounded:
    chain = space.chain
    residual = chain.off_grid(solved.residual)
    lower = chain.end_components.lower_bound(residual, chain.first_distribution)
    try:
        return Bounded(solved, lower, float(policy.long_run_distribution() @ residual))
    except NotConverged:  # A later policy may well settle sooner.
        return Bounded(solved, lower, float(residual.max()))


def by_policy_iteration(
    space: StateSpace, mdp: JointMdp, prices: Prices, solved: RelativeValues, tolerance: float
) -> Bounded:
    """Go on from an unfinished value iteration. Return the values with the closest bounds."""
    chain, is_simple = space.chain, space.grid.shape.is_simple
    best = Bounded(solved, -np.inf, np.inf)
    for _ in range(_MAX_POLICY_ITERATIONS):
        policy = PolicyChain(chain, np.asarray(solved.actions))
        values, residual = chain.off_grid(solved.values), chain.off_grid(solved.residual)
        if is_simple:
            (_, lower, upper), rounding = Bounded.by_span(solved), 0.0
        else:
            _, lower, upper = _by_end_components(space, policy, solved)
            # The values of classes with different costs lie 1 / e apart, which leaves fewer digits.
            rounding = ROUNDING_TOLERANCE * float(np.abs(values).max())
        if upper - lower + rounding < best.upper - best.lower:
            best = Bounded(solved, lower - rounding / 2, upper + rounding / 2)
        is_close = upper - lower <= tolerance + rounding
        # With one end component, large values may be left over from an earlier policy's classes.
        if is_close and (rounding <= tolerance or space.has_several_end_components):
            break

        # No action affects the channels, so for simple users each of their states is a class apart.
        classes = space.grid.channel_states if is_simple else 1
        improved = chain.on_grid(policy.relative_values(values, residual, classes))
        was_greedy = solved.actions
        solved = jax.device_get(relative_values(space.grid, mdp, prices, improved, ONE_STEP))
        is_as_large = np.abs(improved).max() > np.abs(values).max() / 2
        if is_close and is_as_large and np.array_equal(solved.actions, was_greedy):
            break  # The values are large because the chain is slow, and they will stay so.
    return best
