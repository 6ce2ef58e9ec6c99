"""Users take turns."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities, select_users, user_indices
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import may_transmit


class RoundRobin(Planner):
    """One slot each, whether it succeeds or not. A user is skipped if it has nothing to send, is
    over its budget, or is seen to be off."""

    ignores = ("V", "discount")
    supported_features = BUILT_IN_FEATURES
    reacts_to_backlog = False

    def init(self, system: System) -> PyTree:
        return np.int32(0)

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        users, turns = system.shape.users, []
        for own, worth in zip(system.shape.users_by_kind, may_transmit(system, seen), strict=True):
            turn = users - (user_indices(own) - memory) % users
            turns.append(turn if worth is None else turn * worth)
        picked = select_users(system, Priorities(*turns), seen.variables)
        if system.knowledge == "current":  # a user who is off may fill a slot, but uses no turn
            picked &= jnp.append(*reversed(turns)) > 0
        turns_used = jnp.where(picked, (user_indices(range(users)) - memory) % users + 1, 0).max()
        return Priorities(*turns), (memory + turns_used) % users
