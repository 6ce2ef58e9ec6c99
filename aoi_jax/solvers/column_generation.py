"""The small linear program that mixes policies, and prices what they must deliver."""

import numpy as np
from jaxtyping import Float

from aoi_jax.errors import NotConverged


def best_mixture(
    costs: Float[np.ndarray, " policies"],
    surplus: Float[np.ndarray, "rows policies"],
    shortfall_costs: Float[np.ndarray, " shortfalls"],
    shortfalls: Float[np.ndarray, "rows shortfalls"],
    least_cost: float = 1e-300,
) -> tuple[Float[np.ndarray, " policies"], Float[np.ndarray, " rows"]]:
    """The cheapest weights of the policies, and the price of each row.

    Each row of `surplus @ weights` must be at least 0, or be made up by buying columns of
    `shortfalls` at their costs. Costs below `least_cost` are as good as 0.
    """
    from scipy.optimize import linprog  # slow to import

    magnify = 1e3  # HiGHS's finest tolerance is absolute, and too coarse at the region's edge
    unit = max(costs.min(), least_cost) if costs.any() else 1.0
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
