"""The Whittle index policy of Kadota et al. (2018)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from aoi_jax.model.dynamics import Observation, Priorities
from aoi_jax.model.system import System
from aoi_jax.policies._interface import Policy, against_backlog


def whittle_index(
    weight: Float[Array, " aoi"], success: Float[Array, " aoi"], age: Int[Array, " aoi"]
) -> Float[Array, " aoi"]:
    """`w p A (A + (2 - p) / p) / 2`, and 0 where a transmission cannot succeed."""
    return jnp.where(success > 0, weight * age * (success * (age - 1) + 2) / 2, 0)


class Whittle(Policy):
    """Pick the largest of V times the Whittle index and `Z p`."""

    _uses_v: ClassVar[bool] = True

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        return (
            against_backlog(system, seen, whittle_index(system.weight, seen.aoi_success, seen.age)),
            memory,
        )
