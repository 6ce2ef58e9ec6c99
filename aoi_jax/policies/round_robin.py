"""Round robin: the users take turns, deadline users first. The priority of user i is

    N - ((i - n) mod N),

where N is the number of users, and n is the user whose turn is next. After each slot, n moves to
the user after the last one who was picked, whether or not the transmission succeeded. With
`conflicts`, it moves to the first user who was passed over instead, so that none waits for ever.

A user is skipped if it has nothing to send, is two transmissions over its budget, or has a channel
that is seen to be off. Targets and limits on AoI are ignored. `base/baseline_sending.py` says how
a user with a `UserModel` sends.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from aoi_jax.model.actions import Priorities, can_send, choose_actions, select_users
from aoi_jax.model.observation import Observation
from aoi_jax.model.selection import user_indices
from aoi_jax.model.shape import BUILT_IN_FEATURES
from aoi_jax.model.system import System
from aoi_jax.policies.base.baseline_sending import baseline_sending
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import may_transmit


class RoundRobin(Planner):
    """Gives each user one slot in turn. Its memory is the number of the user whose turn is next."""

    ignores = ("V", "discount")
    supported_features = BUILT_IN_FEATURES
    supports_user_models = True
    reacts_to_backlog = False

    def init(self, system: System) -> PyTree:
        return np.int32(0)

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Any, PyTree]:
        next_user = memory
        user_count = system.shape.users

        def places_in_line(users: range) -> Int[Array, " users"]:
            return (user_indices(users) - next_user) % user_count

        def after_turns(picked: Bool[Array, " users"], in_line: Bool[Array, " users"]) -> Array:
            places = places_in_line(range(user_count))
            turns_used = jnp.where(picked, places + 1, 0).max()
            if system.shape.conflicts:
                turns_used = jnp.where(in_line & ~picked, places, turns_used).min()
            return (next_user + turns_used) % user_count

        # The new memory depends on who is picked, so this repeats the simulator's selection.
        if system.shape.has_models:
            priority = user_count - places_in_line(range(user_count))
            sending = baseline_sending(system, seen)
            choice = sending.by_priority(system, priority)
            picked = choose_actions(system, choice, seen.variables) > 0
            return choice, after_turns(picked, sending.is_possible)

        by_kind = []
        masks = may_transmit(system, seen)
        for users, allowed in zip(system.shape.users_by_kind, masks, strict=True):
            priority = user_count - places_in_line(users)
            by_kind.append(priority if allowed is None else priority * allowed)
        priorities = Priorities(*by_kind)
        picked = select_users(system, priorities, seen.variables)
        is_allowed = jnp.append(priorities.deadline, priorities.aoi) > 0
        if system.knowledge == "current":
            # A user whose channel is off has priority 0. It may still be picked to fill a slot that
            # nobody else can use, but that does not count as a turn.
            picked &= is_allowed
        aoi_ready, deadline_ready = can_send(system, seen.variables)
        return priorities, after_turns(picked, is_allowed & jnp.append(deadline_ready, aoi_ready))
