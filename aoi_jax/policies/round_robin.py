"""Users take turns."""

import numpy as np
from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities, choose, numbers
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.scheduling.planner import Planner


class RoundRobin(Planner):
    """One slot each, whether it succeeds or not. A deadline user with an empty queue is skipped."""

    ignores = ("V", "discount")
    has_feedback = False

    def init(self, system: System) -> PyTree:
        return np.int32(0)

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        users = system.shape.users
        priorities = Priorities(*(-((numbers(own) - memory) % users) for own in system.shape.kinds))
        picked = choose(system, priorities, seen.levels)
        return priorities, (picked < users) * (picked + 1 - memory) + memory
