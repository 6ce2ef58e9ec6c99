"""The paper's per-slot drift-plus-penalty policy."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import PyTree

from aoi_jax.model.dynamics import Observation, Priorities
from aoi_jax.model.system import System
from aoi_jax.policies._interface import Policy, against_backlog


class PsDPP(Policy):
    """Pick the largest of `V w p (min(A + 1, max_age) - 1)` and `Z p`."""

    _uses_v: ClassVar[bool] = True

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        age_saved = jnp.minimum(seen.age, system.max_age - 1)
        return against_backlog(system, seen, system.weight * seen.aoi_success * age_saved), memory
