"""Users take turns."""

import numpy as np
from jaxtyping import PyTree

from aoi_jax.model.dynamics import Observation, Priorities, numbers, pick
from aoi_jax.model.system import System
from aoi_jax.policies._interface import Policy


class RoundRobin(Policy):
    """One slot each, whether it succeeds or not. A deadline user with an empty queue is skipped."""

    def init(self, system: System) -> PyTree:
        return np.int32(0)

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        users = system.shape.users
        priorities = Priorities(*(-((number - memory) % users) for number in numbers(system.shape)))
        picked = pick(system.shape, priorities, seen.queue)
        return priorities, (picked < users) * (picked + 1 - memory) + memory
