"""The Whittle index policy of Kadota et al. (2018)."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.chance import AnyArray
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.scheduling.planner import Planner
from aoi_jax.scheduling.policy import against_backlog


def whittle_index(
    weight: Float[AnyArray, " aoi"], success: Float[Array, " aoi"], age: Int[Array, " aoi"]
) -> Float[Array, " aoi"]:
    """`w p A (A + (2 - p) / p) / 2`, and 0 where a transmission cannot succeed."""
    return jnp.where(success > 0, weight * age * (success * (age - 1) + 2) / 2, 0)


class Whittle(Planner):
    """Pick the largest of V times the Whittle index and `Z p`."""

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        index = whittle_index(system.weight, seen.aoi_success, seen.age)
        return against_backlog(system, seen, index), memory
