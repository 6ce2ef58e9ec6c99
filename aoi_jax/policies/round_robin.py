"""Users take turns."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities, choose, numbers
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import FEATURES
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import worth_trying


class RoundRobin(Planner):
    """One slot each, whether it succeeds or not. A user is skipped if it has nothing to send, is
    over its budget, or is seen to be off."""

    ignores = ("V", "discount")
    takes = FEATURES
    has_feedback = False

    def init(self, system: System) -> PyTree:
        return np.int32(0)

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        users, turns = system.shape.users, []
        for own, worth in zip(system.shape.kinds, worth_trying(system, seen), strict=True):
            turn = users - (numbers(own) - memory) % users
            turns.append(turn if worth is None else turn * worth)
        picked = choose(system, Priorities(*turns), seen.levels)
        if system.knowledge == "current":  # a user who is off may fill a slot, but uses no turn
            picked &= jnp.append(*reversed(turns)) > 0
        turns_used = jnp.where(picked, (numbers(range(users)) - memory) % users + 1, 0).max()
        return Priorities(*turns), (memory + turns_used) % users
