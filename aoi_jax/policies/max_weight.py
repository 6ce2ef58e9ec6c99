"""The Max-Weight policy of Kadota et al. (2018)."""

from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.scheduling.planner import Planner
from aoi_jax.scheduling.policy import against_backlog


class MaxWeight(Planner):
    """Pick the largest of `V w p A (A + 2)` and `Z p`."""

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        index = system.weight * seen.aoi_success * seen.age * (seen.age + 2)
        return against_backlog(system, seen, index), memory
