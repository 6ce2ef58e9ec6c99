"""The Lagrangian subproblem of the constrained optimum: the best policy at given prices.

With a Lagrange multiplier (a price) for each constraint, what remains is an unconstrained problem:

    minimise over policies:  cost - prices @ usage,  as long-run averages per frame.

Its solution, the *best response*, gives a cutting-plane method two things. The minimum is a cut,
which bounds the constrained optimum from below. The policy's cost and usage are a column that can
be mixed with others, which bounds it from above.

Value iteration is tried first. If it has not converged after a fixed amount of work, and the system
is small enough for sparse direct solves, policy iteration takes over.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax.compiler.runtime import on_the_cpu
from aoi_jax.model.cost_scales import cost_scale
from aoi_jax.model.pytrees import stack, take_rows
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum import policy_iteration
from aoi_jax.solvers.optimum.value_iteration import (
    Actions,
    BetweenFrames,
    Limits,
    RelativeValues,
    SteadyState,
    relative_values,
    solve_batch,
    steady_state,
)

# With fewer states, a GPU would spend longer launching a single solve than a CPU takes to do it.
_MIN_STATES_FOR_A_GPU = 25_000
_MAX_POLICY_ITERATIONS = 200
# Value iteration may back up this many cells in all. The first is about a tenth of a second.
_MAX_BACKUPS_BEFORE_DIRECT_SOLVES = 2e7
_MAX_BACKUPS_WITHOUT_DIRECT_SOLVES = 2e10
# The errors that the iterations aim for, relative to the scale of a frame's cost.
_COST_TOLERANCE = 1e-9
# The error that rounding leaves in the values, relative to their size.
_ROUNDING_TOLERANCE = 1e-14
# Without constraints, a span this small relative to the cost makes the steady state unnecessary.
_UNCONSTRAINED_TOLERANCE = 1e-8
# One step of value iteration leaves the values as they are, and gives their bounds and actions.
_ONE_STEP = Limits(np.float64(0), np.int64(1))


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
    """

    prices: ByConstraint
    lower_bound: float
    cost: float
    usage: ByConstraint
    values: BetweenFrames
    start: BetweenFrames | None
    converges_slowly: bool


class IterationArguments(NamedTuple):
    """What the two iterations of `value_iteration.py` need for one request."""

    system: System
    prices: Prices
    guess: BetweenFrames
    value_limits: Limits
    drift_limits: Limits


class Request(NamedTuple):
    """A request for the best response to `prices`.

    `near` is the response to some nearby prices, if there is one. Iteration starts from its values.
    """

    system: System
    prices: ByConstraint
    near: Response | None = None

    @property
    def converges_slowly(self) -> bool:
        """Whether iteration is already known to be slow near these prices."""
        return self.near is not None and self.near.converges_slowly

    def arguments(self) -> IterationArguments:
        system = self.system
        grid = Grid.reachable(system.shape)
        guess = np.zeros((*grid.sizes_between_frames, 1)) if self.near is None else self.near.values
        size_of_values = system.shape.frame_length * self.prices.sum() + _cost_of_drift(system)
        rounding = _ROUNDING_TOLERANCE * size_of_values
        tolerance = np.float64(_COST_TOLERANCE * system.mean_length * cost_scale(system) + rounding)
        drift_limits = steady_state_limits(system, self.converges_slowly)
        value_limits = Limits(tolerance, drift_limits.steps)
        prices = _as_prices(self.prices)
        return IterationArguments(system, prices, guess, value_limits, drift_limits)


def respond(requests: Sequence[Request], width: int = 1) -> list[Response]:
    """Find the best response for each request. Their systems must have the same shape.

    With a `width` above 1, up to that many requests are solved side by side, which suits a GPU.
    """
    if width <= 1:
        return [_respond_to_one(request) for request in requests]
    grid = Grid.reachable(requests[0].system.shape, on_gpu=True)
    # The batch is always padded to the same size, so that it is compiled only once.
    padded = [*requests, *[requests[-1]] * (width - len(requests))]
    results = jax.device_get(solve_batch(grid, *stack([request.arguments() for request in padded])))
    return [_finish(request, *take_rows(results, row)) for row, request in enumerate(requests)]


def _respond_to_one(request: Request) -> Response:
    system, prices, guess, value_limits, drift_limits = request.arguments()
    grid = Grid.reachable(system.shape)
    with on_suitable_device(grid):
        solved = relative_values(grid, system, prices, guess, value_limits)
        is_unconstrained = not system.shape.constraints
        if is_unconstrained and solved.span <= _UNCONSTRAINED_TOLERANCE * solved.lower_bound:
            # There is no usage to count, and value iteration has bounded the cost from above too.
            lower = float(solved.lower_bound)
            upper = float(solved.lower_bound + solved.span)
            empty = np.zeros(0)
            values = np.asarray(solved.values)
            return Response(empty, lower, upper, empty, values, start=None, converges_slowly=False)
        steady = steady_state(grid, system, solved.actions, drift_limits, 0 * guess)
        return _finish(request, *jax.device_get((solved, steady)))


def _finish(request: Request, solved: RelativeValues, steady: SteadyState) -> Response:
    """Make a response from what the iterations found, with direct solves where they fell short."""
    arguments = request.arguments()
    system = request.system
    is_slow = request.converges_slowly
    if policy_iteration.fits(Grid.reachable(system.shape)):
        if solved.span > arguments.value_limits.tolerance:
            solved = _by_policy_iteration(arguments, solved)
            # The steady state was that of another policy, so it must be found again.
            steady = steady._replace(drift=np.inf)
        if steady.drift > arguments.drift_limits.tolerance:
            is_slow = True
        steady = finish_steady_state(system, solved.actions, steady)
    lower_bound = float(solved.lower_bound)
    cost = float(steady.cost + steady.drift * _cost_of_drift(system))
    return Response(
        request.prices, lower_bound, cost, steady.usage, solved.values, steady.start, is_slow
    )


def _by_policy_iteration(arguments: IterationArguments, solved: RelativeValues) -> RelativeValues:
    """Go on from an unfinished value iteration. Return the values with the smallest span."""
    system = arguments.system
    grid = Grid.reachable(system.shape)
    best = solved
    for _ in range(_MAX_POLICY_ITERATIONS):
        solve = policy_iteration.factorise(system, solved.actions)
        values = policy_iteration.evaluate_policy(grid, solve, solved.values, solved.residual)
        solved = jax.device_get(relative_values(grid, system, arguments.prices, values, _ONE_STEP))
        if solved.span < best.span:
            best = solved
        if best.span <= arguments.value_limits.tolerance:
            break
    return best


def finish_steady_state(system: System, policy: np.ndarray, steady: SteadyState) -> SteadyState:
    """Solve for a policy's steady state directly, if iteration fell short and the system fits."""
    grid = Grid.reachable(system.shape)
    limits = steady_state_limits(system, converges_slowly=True)
    if steady.drift <= limits.tolerance or not policy_iteration.fits(grid):
        return steady
    solve = policy_iteration.factorise(system, policy)
    distribution = policy_iteration.steady_distribution(grid, solve, np.asarray(steady.start))
    return jax.device_get(steady_state(grid, system, policy, limits, distribution))


def greedy_actions(system: System, response: Response) -> Actions:
    """The policy of a response, worked out again from its relative values."""
    grid = Grid.reachable(system.shape)
    solved = relative_values(grid, system, _as_prices(response.prices), response.values, _ONE_STEP)
    return np.asarray(solved.actions)


def on_suitable_device(grid: Grid) -> AbstractContextManager[Any]:
    """A context in which a single solve runs on the CPU if it is too small for a GPU."""
    return on_the_cpu() if grid.states < _MIN_STATES_FOR_A_GPU else nullcontext()


def steady_state_limits(system: System, converges_slowly: bool) -> Limits:
    """When to stop iterating towards a steady state.

    The tolerance makes the allowance for drift (see `_cost_of_drift`) a negligible share of the
    cost, but is kept within a range that float64 can reach.
    """
    # `cost_range` is about the largest cost of a slot over the smallest.
    if system.shape.linear_costs:
        cost_range = system.max_age
        tightest = 1e-14
    else:
        cost_range = 1 + system.largest_cost / (cost_scale(system) or 1)
        tightest = 1e-15
    wanted = _COST_TOLERANCE * system.mean_length / (cost_range * system.max_age)
    tolerance = np.clip(wanted, tightest, 1e-11)
    return Limits(
        np.float64(tolerance), _max_iterations(Grid.reachable(system.shape), converges_slowly)
    )


def _max_iterations(grid: Grid, converges_slowly: bool) -> np.int64:
    """The most frames that an iteration may go through."""
    if not policy_iteration.fits(grid):
        return np.int64(np.clip(_MAX_BACKUPS_WITHOUT_DIRECT_SOLVES / grid.cells, 200, 200_000))
    if converges_slowly:
        return np.int64(2)  # direct solves will be needed anyway
    return np.int64(np.clip(_MAX_BACKUPS_BEFORE_DIRECT_SOLVES / grid.cells, 200, 20_000))


def _cost_of_drift(system: System) -> float:
    """The most that a frame's cost can rise for each unit of drift in its starting distribution.

    This turns an approximate steady state into a true upper bound. A scheduler could act on
    simulated ages, and redraw them just often enough to keep their distribution stationary. Its
    usage is then exact, and after each redraw the ages are wrong for at most `max_age` slots.
    """
    return float(system.largest_cost) * system.max_age


def _as_prices(multipliers: ByConstraint) -> Prices:
    """The backup's prices for V = 1 and Z = the Lagrange multipliers, as a batch of one."""
    return Prices(np.ones(1), multipliers[:, None])
