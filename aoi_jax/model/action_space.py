"""The sets of users that exact DP weighs against each other in a slot."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Integer

from aoi_jax.config import limits
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import Shape

Action = tuple[int, ...]


@functools.lru_cache(64)
def list_actions(shape: Shape) -> list[Action]:
    """In the order that breaks ties. The number after the last set stands for an idle slot.

    With one transmission, set n is user n. Sets that leave a transmission unused, though someone
    who is always ready must have it, are left out.
    """
    users, most = range(shape.users), shape.transmissions
    if most == 1 or shape.users > limits.DP_USERS:  # the latter is refused before any set is used
        return [(user,) for user in users]
    optional = shape.may_be_skipped
    pressing = {user for user in users if shape.members[user].always_ready and not optional[user]}
    sets = (own for size in range(most, 0, -1) for own in itertools.combinations(users, size))
    return [own for own in sets if len(own) == most or pressing <= set(own)]


def action_matrix(shape: Shape) -> Bool[np.ndarray, "choices users"]:
    """Who is in each set. The last row is for an idle slot."""
    return np.array([np.isin(range(shape.users), own) for own in [*list_actions(shape), ()]])


def allowed_actions(shape: Shape, ready: Sequence[Bool[AnyArray, "..."]]) -> list[Any]:
    """Where each set may be picked, and last where the slot may idle: None if that is nowhere.

    A transmission goes unused only if everyone else who is ready may be passed over.
    """
    pressing = np.flatnonzero(~shape.may_be_skipped).tolist()

    def allowed(chosen: Action) -> Any:
        conditions = [ready[user] for user in chosen]
        if len(chosen) < shape.transmissions:
            conditions += [~ready[user] for user in pressing if user not in chosen]
        return functools.reduce(operator.and_, conditions or [True])

    never_idles = any(ready[user] is np.True_ for user in pressing)
    return [*map(allowed, list_actions(shape)), None if never_idles else allowed(())]


def picked_users(shape: Shape, choice: Integer[Array, ""]) -> Bool[Array, " users"]:
    """From the number of a set to who is in it."""
    if shape.transmissions == 1:
        return jnp.arange(shape.users, dtype=jnp.int32) == choice.astype(jnp.int32)
    return jnp.asarray(action_matrix(shape))[choice]
