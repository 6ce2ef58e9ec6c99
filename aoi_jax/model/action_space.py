"""The list of all actions, which the exact DP compares with each other in every state.

An action is a set of users who transmit in the same slot, and of whom no two conflict. Actions are
numbered by their position in `list_actions`, and the number after the last one stands for an idle
slot.

With user models, it also matters in which way each of them sends. The *joint actions* then give an
action for each user, and are numbered by their rows in `joint_actions`.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Integer, Shaped

from aoi_jax.config import limits
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.conflicts import neighbours
from aoi_jax.model.shape import Shape

Action = tuple[int, ...]  # The numbers of the users who transmit.


def _sets_of_senders(shape: Shape) -> list[Action]:
    """List the sets of users who may send together, larger ones first, down to the empty set."""
    in_conflict = neighbours(shape)
    return [
        senders
        for size in range(shape.transmissions, -1, -1)
        for senders in itertools.combinations(range(shape.users), size)
        if all(in_conflict[user].isdisjoint(senders) for user in senders)
    ]


def _could_join(shape: Shape, in_conflict: Sequence[set[int]], senders: Action) -> list[int]:
    """Return the users who could be added to a set of senders, and who may not be skipped."""
    if len(senders) == shape.transmissions:
        return []
    unskippable = np.flatnonzero(~shape.may_be_skipped).tolist()
    return [
        user
        for user in unskippable
        if user not in senders and in_conflict[user].isdisjoint(senders)
    ]


@functools.lru_cache(64)
def list_actions(shape: Shape) -> list[Action]:
    """List the actions other than idling, in the order that breaks ties: larger sets first.

    With one transmission a slot, action n picks user n. An action is not listed if a user could
    join it who can always send and may not be skipped.
    """
    users = range(shape.users)
    # The exact DP refuses a system with too many users before it uses any action, so the many
    # sets of such a system need not be listed.
    if shape.transmissions == 1 or shape.users > limits.MAX_DP_USERS:
        return [(user,) for user in users]
    in_conflict = neighbours(shape)
    return [
        action
        for action in _sets_of_senders(shape)[:-1]
        if not any(
            shape.members[user].always_ready for user in _could_join(shape, in_conflict, action)
        )
    ]


@functools.lru_cache(64)
def count_actions(shape: Shape) -> int:
    """Return the number of actions other than idling, without listing any joint actions."""
    if not shape.has_models or shape.users > limits.MAX_DP_USERS:
        return len(list_actions(shape))
    ways = [len(member.actions or ()) for member in shape.members]
    return sum(
        math.prod(ways[user] for user in senders) for senders in _sets_of_senders(shape)[:-1]
    )


@functools.lru_cache(64)
def joint_actions(shape: Shape) -> Int[np.ndarray, "actions users"]:
    """Return a row for each action with each user's own, where 0 is idling. The last row idles.

    The order breaks ties: more senders first, then earlier users, and then later ways to send. So
    a user who gains nothing yet continues what it has begun.
    """
    if not shape.has_models:
        return action_matrix(shape).astype(np.int32)
    ways = [range(len(member.actions or ()), 0, -1) for member in shape.members]
    rows: list[tuple[int, ...]] = []
    for senders in _sets_of_senders(shape):
        by_user = (ways[user] if user in senders else [0] for user in range(shape.users))
        rows += itertools.product(*by_user)
    return np.array(rows, np.int32)


def action_matrix(shape: Shape) -> Bool[np.ndarray, "actions users"]:
    """Return a row for each action that marks its users, and a last row for an idle slot."""
    if shape.has_models:
        return joint_actions(shape) > 0
    idle: Action = ()
    actions = [*list_actions(shape), idle]
    return np.array([np.isin(range(shape.users), action) for action in actions])


def allowed_actions(shape: Shape, ready: Sequence[Bool[AnyArray, "..."]]) -> list[Any]:
    """Return, for each action and then for idling, a mask of the states in which it is allowed.

    An action is allowed if all its users can send. Every user who can send and could join them must
    also be one who may be skipped. The last entry is None if idling is never allowed.

    Args:
        shape: The system's shape.
        ready: For each user, a mask of the states in which it can send.
    """
    unskippable = np.flatnonzero(~shape.may_be_skipped).tolist()
    in_conflict = neighbours(shape)

    def where_allowed(action: Action) -> Any:
        conditions = [ready[user] for user in action]
        conditions += [~ready[user] for user in _could_join(shape, in_conflict, action)]
        return functools.reduce(operator.and_, conditions or [True])

    masks = [where_allowed(action) for action in list_actions(shape)]
    # `Source.can_send` returns this constant for a user who can send in every state.
    never_idles = any(ready[user] is np.True_ for user in unskippable)
    return [*masks, None if never_idles else where_allowed(())]


def picked_users(shape: Shape, action: Integer[Array, ""]) -> Shaped[Array, " users"]:
    """Return a mask of the users who transmit, or with models their actions, given an action."""
    if shape.has_models:
        return jnp.asarray(joint_actions(shape))[action.astype(jnp.int32)]
    if shape.transmissions == 1:
        return jnp.arange(shape.users, dtype=jnp.int32) == action.astype(jnp.int32)
    return jnp.asarray(action_matrix(shape))[action]
