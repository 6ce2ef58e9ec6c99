"""The best response of a system of user models, from the state that a run starts in.

Unlike ages, a model's states need not all lead to each other, and then its long-run cost depends on
the start. Relative value iteration is tried first, over the reachable states. If its bounds meet,
the optimal cost is the same from all of those. If they do not, the chain is slow or has recurrent
classes with different costs. Policy iteration then takes over, as in `policy_iteration.py`, with

    `EndComponents.lower_bound`  <=  the optimal cost from the start  <=  mu . (F h - h),

where mu is the greedy policy's long-run distribution from the start. A system that is too large for
that is refused. So the result is never that of a class which a run need not reach.

Huge costs are first capped, as `cost_caps.py` explains.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Shaped

from aoi_jax.errors import NotConverged
from aoi_jax.model.cost_scales import cost_scale
from aoi_jax.model.mdp.source import Signals
from aoi_jax.model.signals import objective_weights, priced_weights
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.cost_caps import cost_caps
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum.response import ONE_STEP, Response, as_prices, max_iterations
from aoi_jax.solvers.optimum.value_iteration import (
    Actions,
    BetweenFrames,
    Limits,
    RelativeValues,
    SteadyState,
    relative_values,
    steady_state,
    visits,
)
from aoi_jax.solvers.user_models.backup import on_grid
from aoi_jax.solvers.user_models.chain import Chain, PolicyChain, fits
from aoi_jax.solvers.user_models.reachability import StateSpace, state_space
from aoi_jax.storage.memo import Memo

_MAX_POLICY_ITERATIONS = 200
# With few states, a step of value iteration is mostly overhead, and direct solves are quick.
_FEW_STATES = 2000
_MAX_STEPS_WITH_FEW_STATES = 500
# The error that the iterations aim for, relative to the scale of a frame's cost.
_COST_TOLERANCE = 1e-10
# The error that rounding leaves in a residual, relative to the size of the values.
_ROUNDING_TOLERANCE = 2e-15
_DRIFT_TOLERANCE = 1e-13
# An iteration that has run out of steps fails if its relative error is still above these.
_MAX_RELATIVE_SPAN = 1e-5
_MAX_DRIFT = 1e-10
# A cap is high enough if the policy pays no more than this share of its cost above the cap.
_NEGLIGIBLE_ABOVE_CAP = 1e-9
_chains = Memo(4)


class _Bounded(NamedTuple):
    """Relative values, with bounds on the priced cost a frame from a run's start."""

    solved: RelativeValues
    lower: float  # for every policy
    upper: float  # for the greedy one


def best_response(system: System, prices: ByConstraint, near: Response | None) -> Response:
    """Find the best response to some prices, or raise `NotConverged`. `near` is a warm start."""
    weights = priced_weights(system, 1.0, prices).cost
    *caps, no_cap = cost_caps(state_space(system).costs(weights))
    for cap in caps:
        (solved, lower, upper), is_slow = _solve(system, prices, near, cap)
        # A direct solve, unlike iteration, leaves no probability in the states that a run leaves.
        steady = long_run(system, solved.actions, is_slow=True)
        paid_above_cap = steady.cost - prices @ steady.usage - upper
        size_of_terms = abs(steady.cost) + prices @ np.abs(steady.usage)
        if paid_above_cap <= _NEGLIGIBLE_ABOVE_CAP * size_of_terms + upper - lower:
            break
    else:
        cap = no_cap
        (solved, lower, upper), is_slow = _solve(system, prices, near, cap)
        if not system.shape.constraints:  # There is no usage to count.
            return Response(prices, lower, upper, np.zeros(0), solved.values, None, is_slow)
        steady = long_run(system, solved.actions, is_slow or bool(caps))
    # The drift of the steady state can hide some cost, but `upper` holds whatever the drift is.
    cost = float(max(steady.cost, upper + prices @ steady.usage))
    start = steady.start if system.shape.constraints else None
    return Response(prices, lower, cost, steady.usage, solved.values, start, is_slow, cap)


def capped_space(system: System, prices: ByConstraint, cap: float) -> StateSpace:
    """The system's states, with a cap on each user's cost as these prices weigh it."""
    return state_space(system).with_cost_cap(priced_weights(system, 1.0, prices).cost, cap)


def _solve(
    system: System, prices: ByConstraint, near: Response | None, cap: float
) -> tuple[_Bounded, bool]:
    """Solve the MDP under a cap on its costs. Also return whether it converges slowly."""
    grid, space = Grid.reachable(system.shape), capped_space(system, prices, cap)
    has_direct_solves = fits(system, space)
    is_slow = near is not None and near.converges_slowly
    guess = np.zeros((*grid.sizes, 1))
    # With several end components, the values hold huge offsets that suit only their own prices.
    if near is not None and not (is_slow and _chain(system).end_components.count > 1):
        guess = near.values
    tolerance = _tolerance(grid, system, space, prices)
    steps = max_iterations(grid, has_direct_solves, is_slow)
    if has_direct_solves and grid.states <= _FEW_STATES:
        steps = np.minimum(steps, _MAX_STEPS_WITH_FEW_STATES)
    limits = Limits(np.float64(tolerance), steps)
    solved = jax.device_get(
        relative_values(grid, space.tabulated(system), as_prices(prices), guess, limits)
    )
    bounded = _Bounded(solved, float(solved.lower_bound), float(solved.lower_bound + solved.span))
    if solved.span > tolerance:
        if has_direct_solves:
            is_slow = True
            bounded = _by_policy_iteration(system, space, as_prices(prices), solved, tolerance)
        elif solved.span > _MAX_RELATIVE_SPAN * max(abs(bounded.lower), abs(bounded.upper)):
            raise NotConverged(
                "the optimum did not converge. The model mixes very slowly, or it has recurrent"
                " classes with different long-run costs, and its"
                f" {space.reachable[0].sum():,} reachable states are too many to solve directly."
            )
    return bounded, is_slow


def long_run(system: System, policy: Shaped[np.ndarray, "..."], is_slow: bool) -> SteadyState:
    """The steady state that a run reaches under a policy, or raise `NotConverged`.

    Sparse matrices serve where they fit, since the gradient of the backup takes seconds to compile.
    """
    grid, space = Grid.reachable(system.shape), state_space(system)
    if fits(system, space):
        chain = _chain(system)
        policy_chain = PolicyChain(chain, policy)
        start = None if is_slow else policy_chain.distribution_by_iteration()
        if start is None:
            start = policy_chain.long_run_distribution()
        _, totals = chain.run_frame(policy, start)
        on_whole_grid = _on_whole_grid(grid, chain, start)
        return SteadyState(on_whole_grid, np.array(totals[0]), totals[1:], drift=np.zeros(()))
    limits = Limits(np.float64(_DRIFT_TOLERANCE), max_iterations(grid, False, is_slow))
    no_guess = np.zeros((*grid.sizes, 1))
    steady = steady_state(grid, space.tabulated(system), policy, limits, no_guess)
    if steady.drift > _MAX_DRIFT:
        raise NotConverged("a policy's chain mixes too slowly to find its steady state.")
    return jax.device_get(steady)


def cell_visits(system: System, actions: Actions, start: BetweenFrames) -> np.ndarray:
    """The probability that a frame passes through each cell, from the distribution `start`."""
    grid, space = Grid.reachable(system.shape), state_space(system)
    if not fits(system, space):
        return np.asarray(visits(grid, space.tabulated(system), actions, start))
    chain = _chain(system)
    by_cell, _ = chain.run_frame(np.asarray(actions), np.ravel(start)[chain.between])
    return by_cell.reshape(actions.shape)


def _chain(system: System) -> Chain:
    space = state_space(system)
    return _chains.get(space, lambda: Chain(system, space))


def _on_whole_grid(grid: Grid, chain: Chain, by_state: np.ndarray) -> np.ndarray:
    array = np.zeros(grid.states)
    array[chain.between] = by_state
    return array.reshape(*grid.sizes, 1)


def _by_policy_iteration(
    system: System, space: StateSpace, prices: Prices, solved: RelativeValues, tolerance: float
) -> _Bounded:
    """Go on from an unfinished value iteration. Return the values with the closest bounds."""
    grid, chain = Grid.reachable(system.shape), _chain(system)
    components = chain.end_components
    best = _Bounded(solved, -np.inf, np.inf)
    for _ in range(_MAX_POLICY_ITERATIONS):
        policy = PolicyChain(chain, np.asarray(solved.actions))
        values, residual = (np.ravel(x)[chain.between] for x in (solved.values, solved.residual))
        # The values of classes with different costs lie 1 / e apart, which leaves fewer digits.
        rounding = _ROUNDING_TOLERANCE * np.abs(values).max()
        lower = components.lower_bound(residual, chain.first_distribution)
        try:
            upper = float(policy.long_run_distribution() @ residual)
        except NotConverged:  # A later policy may well settle sooner.
            upper = float(residual.max())
        if upper - lower + rounding < best.upper - best.lower:
            best = _Bounded(solved, float(lower - rounding / 2), float(upper + rounding / 2))
        is_close = upper - lower <= tolerance + rounding
        # With one end component, large values may be left over from an earlier policy's classes.
        if is_close and (components.count > 1 or rounding <= tolerance):
            break
        improved = _on_whole_grid(grid, chain, policy.relative_values(values, residual))
        was_greedy = solved.actions
        solved = jax.device_get(
            relative_values(grid, space.tabulated(system), prices, improved, ONE_STEP)
        )
        is_as_large = np.abs(improved).max() > np.abs(values).max() / 2
        if is_close and is_as_large and np.array_equal(solved.actions, was_greedy):
            break  # The values are large because the chain is slow, and they will stay so.
    return best


def _tolerance(grid: Grid, system: System, space: StateSpace, prices: ByConstraint) -> float:
    """The span at which value iteration stops: a small share of the cost, plus rounding."""
    weights = priced_weights(system, 1.0, prices)
    reachable = np.expand_dims(space.reachable.any(axis=0), -1)
    largest_slot_cost = 0.0
    for user, tables in enumerate(space.tables):
        own_positions = {axis.position for axis in grid.axes(user).values()}
        other_axes = tuple(set(range(-reachable.ndim, 0)) - own_positions)
        occurs = reachable.any(axis=other_axes, keepdims=True)
        signals = Signals(
            cost=np.abs(tables.cost),
            energy=np.max([a.allowed * np.abs(a.energy) for a in tables.actions], axis=0),
            deliveries=np.max([a.allowed * np.abs(a.deliveries) for a in tables.actions], axis=0),
            drops=np.max(
                [a.allowed * np.abs(a.drops_if_delivered) for a in tables.actions], axis=0
            ),
        )
        for weight, sizes in zip(weights, signals, strict=True):
            largest_slot_cost += abs(weight[user]) * (occurs * on_grid(grid, user, sizes)).max()
    # The relative values are the costs of a frame, or of about as many slots as an axis is long.
    size_of_values = largest_slot_cost * (system.shape.frame_length + max(grid.sizes, default=1))
    has_objective = any(weight.any() for weight in objective_weights(system))
    wanted = _COST_TOLERANCE * system.mean_length * cost_scale(system) if has_objective else 0
    return float(wanted + 2 * _ROUNDING_TOLERANCE * size_of_values)
