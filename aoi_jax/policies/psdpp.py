"""The paper's per-slot drift-plus-penalty policy."""

import jax.numpy as jnp
from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.scheduling.planner import Planner
from aoi_jax.scheduling.policy import against_backlog


class PsDPP(Planner):
    """Pick the largest of `V w p (min(A + 1, max_age) - 1)` and `Z p`."""

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        age_saved = jnp.minimum(seen.age, system.max_age - 1)
        return against_backlog(system, seen, system.weight * seen.aoi_success * age_saved), memory
