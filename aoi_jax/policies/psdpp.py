"""psDPP: the per-slot drift-plus-penalty policy of Fountoulakis et al. (arXiv:2109.04784).

In the basic model, each slot goes to the user with the largest priority:

    V w p (min(A + 1, max_age) - 1)     for an AoI user,
    Z p                                 for a deadline user.

V weighs AoI against the virtual queues, w is the user's weight, p its success probability in this
slot, A its age, `max_age` the cap on ages, and Z the virtual queue of its target.

The bracket is how much a delivery lowers the next slot's age. Beyond the basic model, it becomes
`cost(next age without a delivery) - cost(next age with one)`. An AoI user's target then adds `Z p`
too, and any user's budget subtracts its own virtual queue.

With user models, each way to send has such a priority: by how much it lowers the slot's expected
drift plus penalty, compared with idling. A user sends in its best way, unless idling is better.
Each packet of an update with a `size` gets an equal share of what the rest of that update gains.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from aoi_jax.model.observation import Observation
from aoi_jax.model.signals import priced_weights
from aoi_jax.model.system import System
from aoi_jax.policies.base.one_step import best_actions, one_step_advantages
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import drift_plus_penalty, next_ages


class PsDPP(Planner):
    """Serves the user who minimises this slot's Lyapunov drift plus V times the next AoI cost."""

    supports_any_model = True

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Any, PyTree]:
        if system.shape.has_models:
            weights = priced_weights(system, system.V, seen.backlogs)
            return best_actions(system, seen, one_step_advantages(system, seen, weights)), memory
        if system.shape.features:
            age_if_missed, age_if_delivered = next_ages(system, seen)
            cost_reduction = system.cost(age_if_missed) - system.cost(age_if_delivered)
        else:
            cost_reduction = jnp.minimum(seen.age, system.max_age - 1)
        index = system.weight * seen.aoi_success * cost_reduction
        return drift_plus_penalty(system, seen, index), memory
