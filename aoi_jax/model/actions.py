"""Who may be picked in a slot, and how priorities choose among them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.system import System
from aoi_jax.model.transitions import Variables

TIE_TOLERANCE = 1e-6  # relative; a few roundings in float32
_HUGE = np.finfo(np.float32).max / 2


class Priorities(NamedTuple):
    """What `Policy.step` returns. The users with the largest are picked, among those who can be.

    A user with a budget is picked only if its priority is above 0.

    Args:
        aoi: A number for each AoI user, in config order, or one for them all.
        deadline: The same for the deadline users. They win ties.

    >>> Priorities(aoi=[3.0, 1.0], deadline=2.0).deadline
    2.0
    """

    aoi: Any
    deadline: Any

    def only(self, aoi: Any = True, deadline: Any = True) -> "Restricted":
        """Pass over the users for whom these are false, even if the slot then idles.

        >>> Priorities(aoi=[3.0, 1.0], deadline=0).only(aoi=[False, True]).allowed
        Priorities(aoi=[False, True], deadline=True)
        """
        return Restricted(self, Priorities(aoi, deadline))


class Restricted(NamedTuple):
    priorities: Priorities
    allowed: Priorities


def user_indices(users: range) -> Int[Array, " users"]:
    return jnp.arange(users.start, users.stop, dtype=jnp.int32)


def _tie_range(score: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    lower, higher = np.float32(1 - TIE_TOLERANCE), np.float32(1 + TIE_TOLERANCE)
    return score * jnp.where(score > 0, lower, higher), score * jnp.where(score > 0, higher, lower)


def _first_of_the_best(
    ready: Bool[Array, " users"], score: Float[Array, " users"]
) -> Bool[Array, " users"]:
    users, (enough, _) = user_indices(range(len(score))), _tie_range(score.max())
    return users == jnp.where(ready & (score >= enough), users, len(score)).min()


def _several_of_the_best(
    ready: Bool[Array, " users"], score: Float[Array, " users"], most: int
) -> Bool[Array, " users"]:
    """Those clearly above the last place, and then the first of those who tie with it."""
    low, high = _tie_range(lax.top_k(score, most)[0][-1])
    above = ready & (score > high)
    tied = ready & (score >= low) & ~above
    return above | (tied & (tied.cumsum(dtype=jnp.int32) <= most - above.sum(dtype=jnp.int32)))


def can_send(system: System, variables: Sequence[Variables]) -> list[Bool[Array, " _"]]:
    """For the AoI users, and for the deadline users."""
    by_group = [
        jnp.broadcast_to(group.source.can_send(own), len(group.users))
        for group, own in zip(system.groups, variables, strict=True)
    ]
    return [
        jnp.asarray(system.gather_users(users, by_group, bool))
        for users in system.shape.users_by_kind
    ]


def select_users(
    system: System, priorities: Priorities | Restricted, variables: Sequence[Variables]
) -> Bool[Array, " users"]:
    """Who is picked: those with the largest priorities, among the users who can send.

    Priorities that differ only by rounding are tied, and then the first user wins.
    """
    shape, able = system.shape, can_send(system, variables)
    if isinstance(priorities, Restricted):
        priorities, allowed = priorities
        able = [ready & jnp.asarray(mask, bool) for ready, mask in zip(able, allowed, strict=True)]
    scores = [
        jnp.broadcast_to(jnp.asarray(given, jnp.float32), len(users))
        for users, given in zip(shape.users_by_kind, priorities, strict=True)
    ]
    ready, score = jnp.concatenate(able[::-1]), jnp.concatenate(scores[::-1])
    score = jnp.where(score > -_HUGE, jnp.minimum(score, _HUGE), -_HUGE)  # NaN comes last
    if shape.may_be_skipped.any():
        ready &= (score > 0) | ~shape.may_be_skipped
    score = jnp.where(ready, score, -_HUGE)
    if shape.transmissions == 1:
        return _first_of_the_best(ready, score)
    return _several_of_the_best(ready, score, shape.transmissions)
