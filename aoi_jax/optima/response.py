"""The best policy at given prices, and the linear program that mixes such policies."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from aoi_jax.dp.backup import Prices
from aoi_jax.dp.grid import Grid
from aoi_jax.errors import NotConverged
from aoi_jax.model.system import System, rows_of
from aoi_jax.optima.average import Between, Picks, Steady, relative_values, responses, steady_state
from aoi_jax.runtime import on_the_cpu, stack

ByConstraint = Float[np.ndarray, " constraints"]
_STATES_FOR_A_GPU = 25_000


class Response(NamedTuple):
    """The best response to some prices, per frame. Usage under an upper bound is negated."""

    prices: ByConstraint
    floor: float  # no policy has `cost - prices @ usage` below this
    cost: float  # some policy with this usage costs at most this
    usage: ByConstraint
    values: Between  # relative values
    start: Between  # the steady state


def placed(grid: Grid) -> AbstractContextManager[Any]:
    """Where one solve on its own should run: a GPU would spend longer launching a small one."""
    return on_the_cpu() if grid.states < _STATES_FOR_A_GPU else nullcontext()


def greedy(
    system: System, prices: ByConstraint, guess: Between, tolerance: float
) -> tuple[Between, Float[Array, ""], Picks]:
    grid, priced = Grid.reachable(system.shape), Prices(np.ones(1), prices[:, None])
    return relative_values(grid, system, priced, guess, np.float64(tolerance))


def _drift_cost(system: System) -> float:
    """The most that a frame's cost can rise for each unit of drift in its start distribution.

    A scheduler can act on made-up ages that it redraws just often enough to keep them stationary.
    Usage is then exact, and each redraw misstates the ages for at most `max_age` slots.
    """
    return float(system.largest_cost) * system.max_age


def drift_tolerance(system: System) -> np.float64:
    return np.float64(np.clip(1e-9 * system.mean_length / system.max_age**2, 1e-14, 1e-11))


class Request(NamedTuple):
    system: System
    prices: ByConstraint
    near: Response | None = None  # the response to nearby prices gives the iteration a head start

    def arguments(self) -> tuple[System, Prices, Between, np.float64, np.float64]:
        system, grid = self.system, Grid.reachable(self.system.shape)
        guess = np.zeros((*grid.between_sizes, 1)) if self.near is None else self.near.values
        rounding = 1e-14 * (system.shape.frame_length * self.prices.sum() + _drift_cost(system))
        tolerance = np.float64(1e-9 * system.mean_length * system.weight.sum() + rounding)
        return (
            system,
            Prices(np.ones(1), self.prices[:, None]),
            guess,
            tolerance,
            drift_tolerance(system),
        )

    def answered(self, values: Between, floor: Any, steady: Steady) -> Response:
        cost = float(steady.cost + steady.drift * _drift_cost(self.system))
        return Response(self.prices, float(floor), cost, steady.usage, values, steady.start)


def respond(requests: Sequence[Request], width: int = 1) -> list[Response]:
    """Answer requests of one shape. With a `width` above 1 they run side by side, for a GPU."""
    grid, answers = Grid.reachable(requests[0].system.shape, wide=width > 1), []
    if width > 1:
        padded = [*requests, *[requests[-1]] * (width - len(requests))]
        found = jax.device_get(responses(grid, *stack([own.arguments() for own in padded])))
        return [own.answered(*rows_of(found, number)) for number, own in enumerate(requests)]
    for request in requests:
        *arguments, drift = request.arguments()
        with placed(grid):
            values, floor, picks = relative_values(grid, *arguments)
            steady = steady_state(grid, request.system, picks, drift)
        answers.append(request.answered(*jax.device_get((values, floor, steady))))
    return answers


def best_mixture(
    costs: Float[np.ndarray, " policies"],
    surplus: Float[np.ndarray, "rows policies"],
    shortfall_costs: Float[np.ndarray, " shortfalls"],
    shortfalls: Float[np.ndarray, "rows shortfalls"],
) -> tuple[Float[np.ndarray, " policies"], Float[np.ndarray, " rows"]]:
    """The cheapest weights of the policies, and the price of each row.

    Each row of `surplus @ weights` must be at least 0, or be made up by buying columns of
    `shortfalls` at their costs.
    """
    from scipy.optimize import linprog  # slow to import

    magnify = 1e3  # HiGHS's finest tolerance is absolute, and too coarse at the region's edge
    unit = max(costs.min(), 1e-300) if costs.any() else 1.0
    for tolerance in (1e-10, 1e-7):
        options = {f"{side}_feasibility_tolerance": tolerance for side in ("primal", "dual")}
        result = linprog(
            np.append(costs, shortfall_costs / magnify) / unit,
            A_ub=-np.hstack([surplus * magnify, shortfalls]),
            b_ub=np.zeros(len(surplus)),
            A_eq=np.append(np.ones(len(costs)), np.zeros(len(shortfall_costs)))[None],
            b_eq=[1],
            method="highs-ds",
            options={"presolve": False, **options},
        )
        if result.success:
            weights = np.maximum(result.x[: len(costs)], 0)
            prices = np.maximum(-result.ineqlin.marginals, 0) * magnify * unit
            return weights / weights.sum(), prices
    raise NotConverged(f"the linear program over policies failed: {result.message}")
