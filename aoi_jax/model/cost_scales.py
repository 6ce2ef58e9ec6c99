"""Tables and typical sizes of a system's costs."""

from typing import Any

import numpy as np
from jaxtyping import Float

from aoi_jax.model.system import System


def costs_by_age(system: System) -> Float[np.ndarray, "aoi ages"]:
    """Return each AoI user's cost, before its weight, at the ages from 1 to `max_age`."""
    ages = np.arange(1.0, system.max_age + 1)
    by_group: list[Any] = []
    for group in system.groups:
        if group.source.weight is None:  # This is a group of deadline users.
            by_group.append(None)
        else:
            costs = group.source.cost(ages[:, None])
            by_group.append(np.broadcast_to(costs, (len(ages), len(group.users))).T)
    aoi, _ = system.shape.users_by_kind
    return system.gather_users(aoi, by_group).reshape(-1, len(ages))


def cost_scale(system: System) -> float:
    """Return the scale of a slot's cost: the weighted sum of each user's least positive cost."""
    if system.shape.linear_costs:
        return float(system.weight.sum())
    costs = costs_by_age(system)
    least_positive = np.where(costs > 0, costs, costs[:, -1:]).min(axis=1)
    return float(system.weight @ least_positive)


def frame_cost_per_aoi(system: System) -> float:
    """Return the factor from `aoi`, a mean over slots and AoI users, to a frame's total cost.

    Energy and drops are reported as a frame's total, so for those objectives it is 1.
    """
    if system.shape.objective in ("energy", "drops"):
        return 1.0
    return float(system.mean_length) * max(system.shape.aoi_users, 1)
