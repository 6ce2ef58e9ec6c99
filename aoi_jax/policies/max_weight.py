"""The Max-Weight policy of Kadota et al. (2018)."""

from typing import ClassVar

from jaxtyping import PyTree

from aoi_jax.model.dynamics import Observation, Priorities
from aoi_jax.model.system import System
from aoi_jax.policies._interface import Policy, against_backlog


class MaxWeight(Policy):
    """Pick the largest of `V w p A (A + 2)` and `Z p`."""

    _uses_v: ClassVar[bool] = True

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        index = system.weight * seen.aoi_success * seen.age * (seen.age + 2)
        return against_backlog(system, seen, index), memory
