"""Priorities over the actions of user models, from what each action changes in one slot."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aoi_jax.model.actions import Priorities, WithActions
from aoi_jax.model.link import at_state
from aoi_jax.model.mdp.description import StateDescription
from aoi_jax.model.mdp.source import Signals
from aoi_jax.model.observation import Observation
from aoi_jax.model.selection import TIE_TOLERANCE
from aoi_jax.model.step import take_users
from aoi_jax.model.system import System

# For each group and each of its ways to send: by how much that is better than idling, by user.
Advantages = list[list[Float[Array, " _"]]]


def one_step_advantages(system: System, seen: Observation, weights: Signals) -> Advantages:
    """Return by how much each way to send lowers the expected weighted signals of one slot.

    The cost is that of the next slot's state, since no action changes this slot's.
    """
    advantages = []
    for group, variables in zip(system.groups, seen.variables, strict=True):
        source: Any = group.source
        link_success = at_state(group.link.success(), variables["channel"])
        link_success = jnp.broadcast_to(link_success, len(group.users))
        group_weights = Signals(*(take_users(group.users, weight) for weight in weights))
        advantages.append(source.for_each_user(_of_user, variables, link_success, group_weights))
    return advantages


def _of_user(
    state: StateDescription, link_success: Float[Array, ""], weights: Signals
) -> list[Float[Array, ""]]:
    idling = state.actions[0].if_not_delivered
    advantages = []
    for action in state.actions[1:]:
        success = link_success * action.success
        missed, delivered = action.if_not_delivered, action.if_delivered
        cost_saved = idling.next_cost - missed.next_cost
        cost_saved += success * (missed.next_cost - delivered.next_cost)
        drops_saved = idling.drops - missed.drops + success * (missed.drops - delivered.drops)
        gain = weights.cost * cost_saved + weights.drops * drops_saved
        gain -= weights.deliveries * success * action.deliveries
        price = weights.energy * action.energy
        # Rounding must not decide whether a transmission is worth its energy.
        advantages.append(jnp.where(abs(gain - price) > TIE_TOLERANCE * price, gain - price, 0))
    return advantages


def best_actions(system: System, seen: Observation, advantages: Advantages) -> WithActions:
    """Give each user the priority of its best allowed way to send, unless idling is better.

    A tie goes to the later way. So a user who gains nothing yet continues what it has begun.
    """
    best_by_group, way_by_group = [], []
    for group, variables, by_way in zip(system.groups, seen.variables, advantages, strict=True):
        source: Any = group.source
        best = jnp.full(len(group.users), -np.inf, jnp.float32)
        best_way = jnp.zeros(len(group.users), jnp.int32)
        for way, (allowed, advantage) in enumerate(
            zip(source.allowed(variables), by_way, strict=True)
        ):
            is_best = allowed & (advantage >= best)
            best = jnp.where(is_best, advantage.astype(jnp.float32), best)
            best_way = jnp.where(is_best, way, best_way)
        best_by_group.append(best)
        way_by_group.append(best_way)

    def by_kind(by_group: Sequence[Array]) -> list[Array]:
        kinds = system.shape.users_by_kind
        return [system.gather_users(users, by_group, by_group[0].dtype) for users in kinds]

    aoi, deadline = by_kind(best_by_group)
    return Priorities(aoi, deadline).only(aoi >= 0, deadline >= 0).using(*by_kind(way_by_group))
