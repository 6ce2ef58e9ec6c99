"""A lower bound on AoI that needs no DP, and the better of it and the relaxation's bound."""

import numpy as np

from aoi_jax.model.cost_scales import frame_cost_per_aoi
from aoi_jax.model.system import ByConstraint, System, with_bounds
from aoi_jax.solvers.bound import relaxation

_BISECTION_STEPS = 80
_TINY = 1e-100  # stands in for a weight or a probability of 0, which would be divided by


def closed_form_bound(system: System) -> float:
    """Return a lower bound on the `aoi` of every policy that meets the targets, for simple users.

    This is the argument of Kadota et al. (2018), with the age cap and deadline users added. Let
    every attempt succeed with its channel's best probability p, let the deadline users take only
    the slots that they then need, and let updates be evenly spaced. If a slot has a price, an AoI
    user of weight w with an update every k slots pays, per slot,

        w (k + 1) / 2 + price / (p k),

    or `w max_age` if it never sends. Any price gives a bound, and bisection finds the best one.
    If some cost is not linear, the bound is just the cost with every age at 1.
    """
    if not system.shape.linear_costs:
        return float((system.weight * system.cost(1)).mean())
    max_age = system.max_age
    weight = np.maximum(system.weight, _TINY)
    deadline_success, success = np.split(system.best_success.clip(_TINY), [len(system.target)])
    deadline_attempts = system.target / deadline_success
    free_capacity = max(system.transmissions - deadline_attempts.sum() / system.mean_length, 0)

    def bound_and_slope(price: float) -> tuple[float, float]:
        # The best spacing is the least k with k (k + 1) >= 2 price / (p w).
        spacing = np.maximum(np.ceil(np.sqrt(2 * price / (success * weight) + 0.25) - 0.5), 1)
        spacing = np.minimum(spacing, max_age)
        attempt_rate = 1 / (success * spacing)
        cost = weight * (spacing + 1) / 2 + price * attempt_rate
        sends = cost < weight * max_age
        bound = np.where(sends, cost, weight * max_age).sum() - price * free_capacity
        return bound, (attempt_rate * sends).sum() - free_capacity

    low = 0.0
    high = float(weight.max()) * max_age**2
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        _, slope = bound_and_slope(middle)
        if slope > 0:
            low = middle
        else:
            high = middle
    bound, _ = bound_and_slope(low)
    return float(bound / len(weight))


def aoi_lower_bound(
    system: System, bounds: ByConstraint | None = None
) -> tuple[float, ByConstraint]:
    """Return the best known lower bound on `aoi`, and the price of each constraint in `aoi`.

    It is under the system's bounds on usage, unless others are given. The prices are those of the
    relaxation. With another objective than `aoi`, both are in that objective.
    """
    relaxed = relaxation.lower_bound(system, bounds)
    cost_per_aoi = frame_cost_per_aoi(system)
    if not (system.shape.is_simple and system.shape.minimises_aoi):
        return relaxed.cost / cost_per_aoi, relaxed.prices / cost_per_aoi
    closed_form = closed_form_bound(with_bounds(system, relaxed.bounds))
    return max(relaxed.cost / cost_per_aoi, closed_form), relaxed.prices / cost_per_aoi
