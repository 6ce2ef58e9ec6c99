"""The list of all actions, which the exact DP compares with each other in every state.

A *joint action* gives each user's action in a slot. No two users who send in it conflict. Joint
actions are numbered by their rows in `joint_actions`, and the last one is an idle slot.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Integer, Shaped

from aoi_jax.config import limits
from aoi_jax.model.conflicts import neighbours
from aoi_jax.model.shape import Shape

Senders = tuple[int, ...]  # The numbers of the users who transmit.


def could_join(shape: Shape, senders: Senders) -> list[int]:
    """Return the users who could be added to some senders, and who never gain by idling."""
    if len(senders) == shape.transmissions:
        return []
    return [
        user
        for user, rivals in _eager_users(shape).items()
        if user not in senders and rivals.isdisjoint(senders)
    ]


@functools.lru_cache(64)
def _eager_users(shape: Shape) -> dict[int, set[int]]:
    """Return the users who never gain by idling, each with those who conflict with it."""
    in_conflict = neighbours(shape)
    return {user: in_conflict[user] for user in np.flatnonzero(~shape.may_prefer_idling).tolist()}


def _sets_of_senders(shape: Shape) -> list[Senders]:
    """List the sets of users who may send together, larger ones first.

    A set is left out if a user could join it who can always send, and never gains by idling.
    """
    # The exact DP refuses a system with too many users before it uses any action, so the many
    # sets of such a system need not be listed.
    if shape.transmissions == 1 or shape.users > limits.MAX_DP_USERS:
        return [(user,) for user in range(shape.users)]
    in_conflict = neighbours(shape)
    always_ready = {user for user, member in enumerate(shape.members) if member.facts.always_ready}
    return [
        senders
        for size in range(shape.transmissions, 0, -1)
        for senders in itertools.combinations(range(shape.users), size)
        if all(in_conflict[user].isdisjoint(senders) for user in senders)
        and always_ready.isdisjoint(could_join(shape, senders))
    ]


@functools.lru_cache(64)
def count_actions(shape: Shape) -> int:
    """Return the number of joint actions other than idling, without listing them."""
    ways = [len(member.actions) for member in shape.members]
    return sum(math.prod(ways[user] for user in senders) for senders in _sets_of_senders(shape))


@functools.lru_cache(64)
def joint_actions(shape: Shape) -> Int[np.ndarray, "actions users"]:
    """Return a row for each joint action with each user's own, where 0 is idling.

    The order breaks ties: more senders first, then earlier users, and then later ways to send. So
    a user who gains nothing yet continues what it has begun.
    """
    ways = [range(len(member.actions), 0, -1) for member in shape.members]
    rows: list[tuple[int, ...]] = []
    for senders in [*_sets_of_senders(shape), ()]:
        by_user = (ways[user] if user in senders else [0] for user in range(shape.users))
        rows += itertools.product(*by_user)
    return np.array(rows, np.int32)


def tie_order(shape: Shape) -> list[int]:
    """Return the joint actions in the order that breaks ties: fewest budgets charged first."""
    budgets_charged = ((joint_actions(shape) > 0) & shape.has_budget).sum(axis=1)
    return np.argsort(budgets_charged, kind="stable").tolist()


def picked_users(shape: Shape, action: Integer[Array, ""]) -> Shaped[Array, " users"]:
    """Return the argument `picked` of `step`, given the number of a joint action."""
    action = action.astype(jnp.int32)
    if shape.has_several_ways:
        return jnp.asarray(joint_actions(shape))[action]
    if shape.transmissions == 1:
        return jnp.arange(shape.users, dtype=jnp.int32) == action
    return jnp.asarray(joint_actions(shape) > 0)[action]
