"""Priorities over the actions of user models, from what each action changes in one slot."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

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
from aoi_jax.model.transitions import Variables
from aoi_jax.model.user_models.multi_packet import MultiPacket
from aoi_jax.model.user_models.wrapper import innermost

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
        of_user = functools.partial(_of_user, source.program.actions)
        progress = _progress_of_updates(source, variables)
        advantages.append(
            source.for_each_user(of_user, variables, link_success, group_weights, progress)
        )
    return advantages


class _Progress(NamedTuple):
    """What one packet that gets through is worth: its share of what its whole update gains."""

    cost_saved: Float[Array, "..."]
    deliveries: Float[Array, "..."]


def _progress_of_updates(source: Any, variables: Variables) -> dict[str, _Progress]:
    """Return the worth of a packet for each way to send, or nothing if updates are one packet.

    Only an update's last packet lowers the next slot's cost, so without this none would be begun.
    """
    model = innermost(source.program.example)
    if not isinstance(model, MultiPacket):
        return {}
    cost_if_missed = source.cost(model.capped(variables["age"] + 1).astype(jnp.float32))
    progress = {}
    for action in source.program.actions:
        packets_left, age = model.remainder(variables, action.partition("@")[0])
        share = 1 / jnp.broadcast_to(packets_left, cost_if_missed.shape).astype(jnp.float32)
        progress[action] = _Progress(share * (cost_if_missed - source.cost(1.0 * age)), share)
    return progress


def _of_user(
    names: Sequence[str],
    state: StateDescription,
    link_success: Float[Array, ""],
    weights: Signals,
    progress: dict[str, _Progress],
) -> list[Float[Array, ""]]:
    idling = state.actions[0].if_not_delivered
    advantages = []
    for name, action in zip(names, state.actions[1:], strict=True):
        success = link_success * action.success
        missed, delivered = action.if_not_delivered, action.if_delivered
        packet = progress.get(name) or _Progress(
            missed.next_cost - delivered.next_cost, action.deliveries
        )
        cost_saved = idling.next_cost - missed.next_cost + success * packet.cost_saved
        drops_saved = idling.drops - missed.drops + success * (missed.drops - delivered.drops)
        gain = weights.cost * cost_saved + weights.drops * drops_saved
        gain -= weights.deliveries * success * packet.deliveries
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
