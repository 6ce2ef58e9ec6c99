"""The best policy at given prices: one column and one cut for a cutting-plane method."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int8

from aoi_jax.dp.average import relative_values, steady_state
from aoi_jax.dp.backup import Prices
from aoi_jax.dp.grid import Grid
from aoi_jax.errors import NotConverged
from aoi_jax.model.system import System


class Response(NamedTuple):
    """Costs are per frame, and sum weight times age over slots and users."""

    prices: Float[np.ndarray, " deadline"]
    floor: float  # no policy has `age cost - prices @ throughput` below this
    age_cost: float  # some policy with this throughput costs at most this
    throughput: Float[np.ndarray, " deadline"]
    values: Float[np.ndarray, "*between 1"]
    start: Float[np.ndarray, "*between 1"]


def greedy(
    system: System,
    prices: Float[np.ndarray, " deadline"],
    guess: Float[np.ndarray, "*between 1"],
    tolerance: float,
) -> tuple[Float[Array, "*between 1"], Float[Array, ""], Int8[Array, "slots *sizes 1"]]:
    grid = Grid.reachable(system.shape)
    return relative_values(
        grid, system, Prices(np.ones(1), prices[:, None]), guess, np.float64(tolerance)
    )


def drift_cost(system: System) -> float:
    """The most that a frame's cost can rise for each unit of drift in its start distribution.

    A scheduler can act on made-up ages that it redraws just often enough to keep them stationary.
    Throughput is then exact, and each redraw misstates the ages for at most `max_age` slots.
    """
    return float(system.weight.sum()) * system.max_age**2


def drift_tolerance(system: System) -> np.float64:
    return np.float64(np.clip(1e-9 * system.mean_length / system.max_age**2, 1e-14, 1e-11))


def respond(
    system: System, prices: Float[np.ndarray, " deadline"], near: Response | None
) -> Response:
    grid = Grid.reachable(system.shape)
    guess = np.zeros((*grid.start_sizes, 1)) if near is None else near.values
    rounding = 1e-14 * (system.shape.frame_length * prices.sum() + drift_cost(system))
    tolerance = 1e-9 * system.mean_length * system.weight.sum() + rounding
    values, floor, picks = greedy(system, prices, guess, tolerance)
    steady = jax.device_get(steady_state(grid, system, picks, drift_tolerance(system)))
    age_cost = float(steady.age_cost + steady.drift * drift_cost(system))
    return Response(
        prices, float(floor), age_cost, steady.throughput, np.asarray(values), steady.start
    )


def best_mixture(
    costs: Float[np.ndarray, " columns"],
    surplus: Float[np.ndarray, "users columns"],
    shortfall_costs: Float[np.ndarray, " slacks"],
    shortfalls: Float[np.ndarray, "users slacks"],
) -> tuple[Float[np.ndarray, " columns"], Float[np.ndarray, " users"]]:
    """The cheapest weights with `surplus @ weights + shortfalls @ slack >= 0`,
    and the rows' prices."""
    from scipy.optimize import linprog  # slow to import

    magnify = 1e3  # HiGHS's finest tolerance is absolute, and too coarse at the region's edge
    unit = max(costs.min(), 1e-300) if costs.any() else 1.0
    for tolerance in (1e-10, 1e-7):
        result = linprog(
            np.append(costs, shortfall_costs / magnify) / unit,
            A_ub=-np.hstack([surplus * magnify, shortfalls]),
            b_ub=np.zeros(len(surplus)),
            A_eq=np.append(np.ones(len(costs)), np.zeros(len(shortfall_costs)))[None],
            b_eq=[1],
            method="highs-ds",
            options={
                "presolve": False,
                "primal_feasibility_tolerance": tolerance,
                "dual_feasibility_tolerance": tolerance,
            },
        )
        if result.success:
            weights = np.maximum(result.x[: len(costs)], 0)
            return (
                weights / weights.sum(),
                np.maximum(-result.ineqlin.marginals, 0) * magnify * unit,
            )
    raise NotConverged(f"the linear program over policies failed: {result.message}")
