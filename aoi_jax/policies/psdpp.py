"""The paper's per-slot drift-plus-penalty policy."""

import jax.numpy as jnp
from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import against_backlog, ages_next


class PsDPP(Planner):
    """Minimise one slot's drift plus penalty: V w p times the cost that a delivery saves, and the
    virtual queues. In the basic model, that is `V w p (min(A + 1, max_age) - 1)` against `Z p`."""

    general = True

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        if system.shape.extensions:
            unserved, served = map(system.cost, ages_next(system, seen))
            saved = unserved - served
        else:
            saved = jnp.minimum(seen.age, system.max_age - 1)
        return against_backlog(system, seen, system.weight * seen.aoi_success * saved), memory
