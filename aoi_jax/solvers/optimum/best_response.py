"""The Lagrangian subproblem of the constrained optimum: the best policy at given prices.

With a Lagrange multiplier (a price) for each constraint, what remains is an unconstrained problem:

    minimise over policies:  cost - prices @ usage,  as long-run averages per frame.

Its solution, the *best response*, gives a cutting-plane method two things. The minimum is a cut,
which bounds the constrained optimum from below. The policy's cost and usage are a column that can
be mixed with others, which bounds it from above.

Value iteration is tried first. If it has not converged after a fixed amount of work, and the system
is small enough for sparse direct solves, policy iteration takes over. For a system of user models,
`model_response.py` does this job.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax.compiler.runtime import NUMBERS_THAT_FILL_A_GPU, on_the_cpu
from aoi_jax.model.cost_scales import cost_scale, costs_by_age
from aoi_jax.model.pytrees import stack, take_rows
from aoi_jax.model.signals import objective_weights
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.cost_caps import cost_weights, naming_huge_costs
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum import model_response, policy_iteration
from aoi_jax.solvers.optimum.response import ONE_STEP, Response, as_prices, max_iterations
from aoi_jax.solvers.optimum.value_iteration import (
    Actions,
    BetweenFrames,
    Limits,
    RelativeValues,
    SteadyState,
    relative_values,
    solve_batch,
    steady_state,
    visits,
)
from aoi_jax.solvers.user_models.reachability import state_space

# DEL
_MAX_POLICY_ITERATIONS = 200
# The errors that the iterations aim for, relative to the scale of a frame's cost.
_COST_TOLERANCE = 1e-9
# The error that rounding leaves in the values, relative to their size.
_ROUNDING_TOLERANCE = 1e-14
# Without constraints, a span this small relative to the cost makes the steady state unnecessary.
_UNCONSTRAINED_TOLERANCE = 1e-8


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
        prices = as_prices(self.prices)
        return IterationArguments(system, prices, guess, value_limits, drift_limits)


def respond(requests: Sequence[Request], width: int = 1) -> list[Response]:
    """Find the best response for each request. Their systems must have the same shape.

    With a `width` above 1, up to that many requests are solved side by side, which suits a GPU.
    With user models they are solved one by one, and `NotConverged` may be raised.
    """
    if requests[0].system.shape.has_models:
        with on_suitable_device(Grid.reachable(requests[0].system.shape)):
            return [model_response.best_response(*request) for request in requests]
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
        steady = _finish_steady_state(system, solved.actions, steady)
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
        solved = jax.device_get(relative_values(grid, system, arguments.prices, values, ONE_STEP))
        if solved.span < best.span:
            best = solved
        if best.span <= arguments.value_limits.tolerance:
            break
    return best


def _finish_steady_state(system: System, policy: np.ndarray, steady: SteadyState) -> SteadyState:
    """Solve for a policy's steady state directly, if iteration fell short and the system fits."""
    grid = Grid.reachable(system.shape)
    limits = steady_state_limits(system, converges_slowly=True)
    if steady.drift <= limits.tolerance or not policy_iteration.fits(grid):
        return steady
    solve = policy_iteration.factorise(system, policy)
    distribution = policy_iteration.steady_distribution(grid, solve, np.asarray(steady.start))
    return jax.device_get(steady_state(grid, system, policy, limits, distribution))


def long_run(system: System, policy: np.ndarray, converges_slowly: bool) -> SteadyState:
    """The steady state that a run reaches from its start, under a policy."""
    if system.shape.has_models:
        return model_response.long_run(system, policy, converges_slowly)
    grid = Grid.reachable(system.shape)
    limits = steady_state_limits(system, converges_slowly)
    no_guess = np.zeros((*grid.sizes_between_frames, 1))
    return _finish_steady_state(
        system, policy, steady_state(grid, system, policy, limits, no_guess)
    )


def cell_visits(system: System, actions: Actions, start: BetweenFrames) -> np.ndarray:
    """The probability that a frame passes through each cell, from the distribution `start`."""
    if system.shape.has_models:
        return model_response.cell_visits(system, actions, start)
    return np.asarray(visits(Grid.reachable(system.shape), system, actions, start))


def greedy_actions(system: System, response: Response) -> Actions:
    """The policy of a response, worked out again from its relative values."""
    grid = Grid.reachable(system.shape)
    if system.shape.has_models:
        space = model_response.capped_space(system, response.prices, response.cost_cap)
        system = space.tabulated(system)
    solved = relative_values(grid, system, as_prices(response.prices), response.values, ONE_STEP)
    return np.asarray(solved.actions)


def naming_costs_of(system: System) -> AbstractContextManager[None]:
    """A context that names any huge cost of the system as the cause of a failed search."""
    if not system.shape.has_models:
        return naming_huge_costs(lambda: [system.weight[:, None] * costs_by_age(system)])
    space, weights = state_space(system), cost_weights(objective_weights(system).cost)
    return naming_huge_costs(lambda: space.costs(weights))


def on_suitable_device(grid: Grid) -> AbstractContextManager[Any]:
    """A context in which a single solve runs on the CPU if it is too small for a GPU."""
    return on_the_cpu() if grid.states < NUMBERS_THAT_FILL_A_GPU else nullcontext()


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
    return max_iterations(grid, policy_iteration.fits(grid), converges_slowly)


def _cost_of_drift(system: System) -> float:
    """The most that a frame's cost can rise for each unit of drift in its starting distribution.

    This turns an approximate steady state into a true upper bound. A scheduler could act on
    simulated ages, and redraw them just often enough to keep their distribution stationary. Its
    usage is then exact, and after each redraw the ages are wrong for at most `max_age` slots.
    """
    return float(system.largest_cost) * system.max_age
