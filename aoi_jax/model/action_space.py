"""The list of all actions, which the exact DP compares with each other in every state.

An action is a set of users who transmit in the same slot. Actions are numbered by their position
in `list_actions`, and the number after the last one stands for an idle slot.

With user models, it also matters in which way each of them sends. The *joint actions* then give an
action for each user, and are numbered by their rows in `joint_actions`.
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Integer, Shaped

from aoi_jax.config import limits
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.shape import Shape

Action = tuple[int, ...]  # The numbers of the users who transmit.


@functools.lru_cache(64)
def list_actions(shape: Shape) -> list[Action]:
    """List the actions other than idling, in the order that breaks ties: larger sets first.

    With one transmission a slot, action n picks user n. An action that leaves a transmission
    unused is listed only if it includes every user who can always send and may not be skipped.
    """
    users = range(shape.users)
    # The exact DP refuses a system with too many users before it uses any action, so the many
    # sets of such a system need not be listed.
    if shape.transmissions == 1 or shape.users > limits.MAX_DP_USERS:
        return [(user,) for user in users]
    may_be_skipped = shape.may_be_skipped
    always_waiting = {
        user for user in users if shape.members[user].always_ready and not may_be_skipped[user]
    }
    return [
        action
        for size in range(shape.transmissions, 0, -1)
        for action in itertools.combinations(users, size)
        if size == shape.transmissions or always_waiting <= set(action)
    ]


@functools.lru_cache(64)
def count_actions(shape: Shape) -> int:
    """Return the number of actions other than idling, without listing any joint actions."""
    if not shape.has_models or shape.users > limits.MAX_DP_USERS:
        return len(list_actions(shape))
    by_senders = [1] + [0] * shape.transmissions  # the joint actions of the users so far
    for member in shape.members:
        for senders in range(shape.transmissions, 0, -1):
            by_senders[senders] += by_senders[senders - 1] * len(member.actions or ())
    return sum(by_senders[1:])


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
    for size in range(shape.transmissions, -1, -1):
        for senders in itertools.combinations(range(shape.users), size):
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

    An action is allowed if all its users can send. If it leaves a transmission unused, every other
    user who can send must also be one who may be skipped. The last entry is None if idling is
    never allowed.

    Args:
        shape: The system's shape.
        ready: For each user, a mask of the states in which it can send.
    """
    unskippable = np.flatnonzero(~shape.may_be_skipped).tolist()

    def where_allowed(action: Action) -> Any:
        conditions = [ready[user] for user in action]
        if len(action) < shape.transmissions:
            conditions += [~ready[user] for user in unskippable if user not in action]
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
