"""The paper's Theorem 2, and floors under AoI for systems of any size."""

import numpy as np

from aoi_jax.model.system import ByConstraint, System, frame_cost_per_aoi, with_bounds
from aoi_jax.solvers.bound import relaxation as relaxation


def closed_form_bound(system: System) -> float:
    """No policy that meets the targets has a lower `aoi`.

    The argument of Kadota et al. (2018), with the age cap and deadline users added: every attempt
    succeeds with its channel's better probability, deadline users take only the slots they then
    need, and updates come evenly spaced. Any price on a slot gives a bound; we search for the best.
    """
    if not system.shape.linear_costs:
        return float((system.weight * system.cost(1)).mean())
    cap, weight = system.max_age, np.maximum(system.weight, 1e-100)
    best = [np.maximum(group.link.success().max(axis=0), 1e-100) for group in system.groups]
    success, deadline_success = (
        system.gather_users(users, best) for users in system.shape.users_by_kind
    )
    needed = system.target / deadline_success
    free_share = max(system.transmissions - needed.sum() / system.mean_length, 0)

    def bound_and_slope(price: float) -> tuple[float, float]:
        # With updates `spacing` apart a slot costs w (spacing + 1) / 2 + price / (p spacing).
        spacing = np.maximum(np.ceil(np.sqrt(2 * price / (success * weight) + 0.25) - 0.5), 1)
        spacing = np.minimum(spacing, cap)
        share = 1 / (success * spacing)
        cost = weight * (spacing + 1) / 2 + price * share
        served = cost < weight * cap
        bound = np.where(served, cost, weight * cap).sum() - price * free_share
        return bound, (share * served).sum() - free_share

    low, high = 0.0, float(weight.max()) * cap**2
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if bound_and_slope(middle)[1] > 0 else (low, middle)
    return float(bound_and_slope(low)[0] / len(weight))


def aoi_lower_bound(
    system: System, bounds: ByConstraint | None = None
) -> tuple[float, ByConstraint]:
    """The best floor that is known under the system's bounds or others, and its prices."""
    if not relaxation.covers(system.shape):
        asked = system if bounds is None else with_bounds(system, bounds)
        return closed_form_bound(asked), np.nan * system.bounds
    cost, prices, reached = relaxation.lower_bound(system, bounds)
    closed_form, unit = closed_form_bound(with_bounds(system, reached)), frame_cost_per_aoi(system)
    return max(cost / unit, closed_form), prices / unit
