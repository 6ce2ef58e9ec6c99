"""The best policy at given prices: one column and one cut for a cutting-plane method."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax.compiler.runtime import on_the_cpu
from aoi_jax.model.pytrees import stack
from aoi_jax.model.system import ByConstraint, System, cost_scale, take_rows
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum import policy_iteration
from aoi_jax.solvers.optimum.value_iteration import (
    BetweenFrames,
    Limits,
    Picks,
    Steady,
    Values,
    relative_values,
    responses,
    steady_state,
)

_STATES_FOR_A_GPU = 25_000
_MOST_IMPROVEMENTS = 200
_CLOSE_ENOUGH = 1e-8
_ONE_STEP = Limits(np.float64(0), np.int64(1))


class Response(NamedTuple):
    """The best response to some prices, per frame. Usage under an upper bound is negated."""

    prices: ByConstraint
    floor: float  # no policy has `cost - prices @ usage` below this
    cost: float  # some policy with this usage costs at most this
    usage: ByConstraint
    values: BetweenFrames  # relative values
    start: BetweenFrames | None  # the steady state, if it was needed
    slow: bool  # whether iteration gave way to direct solves, for this one or one that led to it


def placed(grid: Grid) -> AbstractContextManager[Any]:
    """Where one solve on its own should run: a GPU would spend longer launching a small one."""
    return on_the_cpu() if grid.states < _STATES_FOR_A_GPU else nullcontext()


def greedy_picks(system: System, response: Response) -> Picks:
    grid, prices = Grid.reachable(system.shape), Prices(np.ones(1), response.prices[:, None])
    return np.asarray(relative_values(grid, system, prices, response.values, _ONE_STEP).picks)


def _steps(grid: Grid, slow: bool) -> np.int64:
    """How long to iterate. Where direct solves can take over, that is about a tenth of a second."""
    if not policy_iteration.fits(grid):
        return np.int64(np.clip(2e10 / grid.cells, 200, 200_000))
    return np.int64(2 if slow else np.clip(2e7 / grid.cells, 200, 20_000))


def _drift_cost(system: System) -> float:
    """The most that a frame's cost can rise for each unit of drift in its start distribution.

    A scheduler can act on made-up ages that it redraws just often enough to keep them stationary.
    Usage is then exact, and each redraw misstates the ages for at most `max_age` slots.
    """
    return float(system.largest_cost) * system.max_age


def drift_limits(system: System, slow: bool) -> Limits:
    linear = system.shape.linear_costs
    steepness = system.max_age if linear else 1 + system.largest_cost / (cost_scale(system) or 1)
    wanted = 1e-9 * system.mean_length / (steepness * system.max_age)
    tolerance = np.clip(wanted, 1e-14 if linear else 1e-15, 1e-11)
    return Limits(np.float64(tolerance), _steps(Grid.reachable(system.shape), slow))


def finish_steady_state(system: System, policy: np.ndarray, steady: Steady) -> Steady:
    """Solve for the steady state directly, if iteration has not reached it."""
    grid, limits = Grid.reachable(system.shape), drift_limits(system, slow=True)
    if steady.drift <= limits.tolerance or not policy_iteration.fits(grid):
        return steady
    law = policy_iteration.steady_law(
        grid, policy_iteration.solver(system, policy), np.asarray(steady.start)
    )
    return jax.device_get(steady_state(grid, system, policy, limits, law))


class Request(NamedTuple):
    system: System
    prices: ByConstraint
    near: Response | None = None  # the response to nearby prices gives the iteration a head start

    def arguments(self) -> tuple[System, Prices, BetweenFrames, Limits, Limits]:
        system, grid = self.system, Grid.reachable(self.system.shape)
        guess = np.zeros((*grid.between_sizes, 1)) if self.near is None else self.near.values
        rounding = 1e-14 * (system.shape.frame_length * self.prices.sum() + _drift_cost(system))
        tolerance = np.float64(1e-9 * system.mean_length * cost_scale(system) + rounding)
        drift = drift_limits(system, slow=bool(self.near and self.near.slow))
        prices = Prices(np.ones(1), self.prices[:, None])
        return system, prices, guess, Limits(tolerance, drift.steps), drift

    def _by_policy_iteration(self, found: Values) -> Values:
        (system, prices, _, limits, _), grid = self.arguments(), Grid.reachable(self.system.shape)
        best = found
        for _ in range(_MOST_IMPROVEMENTS):
            solve = policy_iteration.solver(system, found.picks)
            values = policy_iteration.improved_values(grid, solve, found.values, found.change)
            found = jax.device_get(relative_values(grid, system, prices, values, _ONE_STEP))
            if (best := min(best, found, key=lambda own: own.span)).span <= limits.tolerance:
                break
        return best

    def answer(self, found: Values, steady: Steady) -> Response:
        """From what the iterations found, finished by direct solves where they fell short."""
        system, _, _, limits, drift = self.arguments()
        grid, slow = Grid.reachable(system.shape), bool(self.near and self.near.slow)
        if policy_iteration.fits(grid):
            if unfinished := found.span > limits.tolerance:
                found, steady = self._by_policy_iteration(found), steady._replace(drift=np.inf)
            slow = bool(slow or unfinished or steady.drift > drift.tolerance)
            steady = finish_steady_state(system, found.picks, steady)
        cost = float(steady.cost + steady.drift * _drift_cost(system))
        floor = float(found.floor)
        return Response(self.prices, floor, cost, steady.usage, found.values, steady.start, slow)


def respond(requests: Sequence[Request], width: int = 1) -> list[Response]:
    """Answer requests of one shape. With a `width` above 1 they run side by side, for a GPU."""
    grid, answers = Grid.reachable(requests[0].system.shape, on_gpu=width > 1), []
    if width > 1:
        padded = [*requests, *[requests[-1]] * (width - len(requests))]
        both = jax.device_get(responses(grid, *stack([own.arguments() for own in padded])))
        return [own.answer(*take_rows(both, number)) for number, own in enumerate(requests)]
    for request in requests:
        system, prices, guess, limits, drift = request.arguments()
        with placed(grid):
            found = relative_values(grid, system, prices, guess, limits)
            if not system.shape.constraints and found.span <= _CLOSE_ENOUGH * found.floor:
                # With no usage to count, the span bounds the cost, and no steady state is needed.
                floor, cost, none = float(found.floor), float(found.floor + found.span), np.zeros(0)
                answers.append(
                    Response(none, floor, cost, none, np.asarray(found.values), None, False)
                )
                continue
            steady = steady_state(grid, system, found.picks, drift, 0 * guess)
            answers.append(request.answer(*jax.device_get((found, steady))))
    return answers
