"""The paper's per-slot drift-plus-penalty policy."""

import jax.numpy as jnp
from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import drift_plus_penalty, next_ages


class PsDPP(Planner):
    """Minimise one slot's drift plus penalty: V w p times the cost that a delivery saves, and the
    virtual queues. In the basic model, that is `V w p (min(A + 1, max_age) - 1)` against `Z p`."""

    supports_any_model = True

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        if system.shape.features:
            unserved, served = map(system.cost, next_ages(system, seen))
            saved = unserved - served
        else:
            saved = jnp.minimum(seen.age, system.max_age - 1)
        return drift_plus_penalty(system, seen, system.weight * seen.aoi_success * saved), memory
