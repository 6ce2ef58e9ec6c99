"""Who may be picked in a slot, and how priorities choose among them."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Integer, Shaped

from aoi_jax.model.moves import Levels
from aoi_jax.model.system import System

TIE = 1e-6  # relative; a few roundings in float32
_UNROLLED_USERS = 8  # XLA's reductions are slow over a short axis, and unrolling is slow to compile
_HUGE = np.finfo(np.float32).max / 2


class Priorities(NamedTuple):
    """What `Policy.step` returns. The user with the largest is picked, among those who can be.

    Args:
        aoi: A number for each AoI user, in config order, or one for them all.
        deadline: The same for the deadline users. They win ties.

    >>> Priorities(aoi=[3.0, 1.0], deadline=2.0).deadline
    2.0
    """

    aoi: Any
    deadline: Any


def is_picked(users: Sequence[int], picked: Integer[Array, ""]) -> Bool[Array, " users"]:
    if users[-1] - users[0] == len(users) - 1:  # a range needs no constant in memory
        return jnp.arange(users[0], users[-1] + 1, dtype=picked.dtype) == picked
    return np.array(users, picked.dtype) == picked


def _pieces(group: Shaped[Array, " users"]) -> list[Array]:
    return [group[user] for user in range(len(group))] if len(group) <= _UNROLLED_USERS else [group]


def over_users(name: str, *groups: Shaped[Array, "..."]) -> Shaped[Array, ""]:
    """The `max`, `min` or `sum` of some numbers, and of arrays with one entry a user."""
    pieces = [piece for own in groups for piece in (_pieces(own) if own.ndim else [own])]
    terms = [getattr(own, name)().astype(own.dtype) if own.ndim else own for own in pieces]
    return functools.reduce({"max": jnp.maximum, "min": jnp.minimum, "sum": jnp.add}[name], terms)


def numbers(users: range) -> Int[Array, " users"]:
    return jnp.arange(users.start, users.stop, dtype=jnp.int32)


def choose(system: System, priorities: Priorities, levels: Sequence[Levels]) -> Int[Array, ""]:
    """The first user who can send and whose priority is within rounding of the largest."""
    shape, candidates = system.shape, list[tuple[Array, ...]]()
    can_send = [
        jnp.broadcast_to(group.source.can_send(own), len(group.users))
        for group, own in zip(system.groups, levels, strict=True)
    ]
    for users, given in zip(shape.kinds, priorities, strict=True):
        score = jnp.broadcast_to(jnp.asarray(given, jnp.float32), len(users))
        score = jnp.where(score > -_HUGE, jnp.minimum(score, _HUGE), -_HUGE)  # NaN comes last
        ready, optional = system.of_users(users, can_send, bool), shape.optional[users]
        ready = ready & ((score > 0) | ~optional) if optional.any() else ready
        own = numbers(users), jnp.asarray(ready), jnp.where(ready, score, -_HUGE)
        candidates += zip(*map(_pieces, own), strict=True)
    best = over_users("max", *(score for _, _, score in candidates))
    enough = best * jnp.where(best > 0, np.float32(1 - TIE), np.float32(1 + TIE))
    tied = (jnp.where(ready & (own >= enough), n, shape.users) for n, ready, own in candidates)
    return over_users("min", *tied)
