"""How the priorities that a policy returns decide which users transmit in a slot."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from aoi_jax.model.system import System
from aoi_jax.model.transitions import Variables

# Priorities whose relative difference is at most this are tied. It is a few float32 roundings.
TIE_TOLERANCE = 1e-6
# Priorities are clipped to this size, so that adding the tolerance cannot overflow.
_MAX_PRIORITY = np.finfo(np.float32).max / 2


class Priorities(NamedTuple):
    """A priority for each user in one slot. `Policy.step` returns this, with its memory.

    Among the users who have something to send, the simulator picks those with the largest
    priorities, up to `transmissions` of them. A user with a budget is picked only if its priority
    is above 0. Priorities are compared in float32, and NaN counts as the lowest. Ties go to
    deadline users, and then follow the config's order.

    Nothing is checked here. A run raises `InputError` if a policy returns priorities that are not
    numbers, or too many or too few of them.

    Args:
        aoi: A number for each AoI user, in config order, or one number for all of them.
        deadline: The same for the deadline users.

    >>> Priorities(aoi=[3.0, 1.0], deadline=2.0).deadline
    2.0
    """

    aoi: Any
    deadline: Any

    def only(self, aoi: Any = True, deadline: Any = True) -> "Restricted":
        """Allow only some users to be picked, even if the slot then stays idle.

        Args:
            aoi: Whether each AoI user may be picked, or one boolean for all of them.
            deadline: The same for the deadline users.

        Returns:
            The priorities together with these masks. `Policy.step` can return this in their place.

        >>> Priorities(aoi=[3.0, 1.0], deadline=0).only(aoi=[False, True]).allowed
        Priorities(aoi=[False, True], deadline=True)
        """
        return Restricted(self, Priorities(aoi, deadline))

    def using(self, aoi: Any = None, deadline: Any = None) -> "WithActions":
        """Say how each user sends if it is picked. By default it takes its first allowed way.

        Args:
            aoi: For each AoI user, the position of an action in its `system.aoi_actions`, or one
                position for all of them. A user is not picked if its state does not allow that.
            deadline: The same for the deadline users.

        Returns:
            The priorities together with the actions. `Policy.step` can return this in their place.

        >>> Priorities(aoi=[3.0, 1.0], deadline=0).using(aoi=[0, 1]).actions
        Priorities(aoi=[0, 1], deadline=None)
        """
        return self.only().using(aoi, deadline)


class Restricted(NamedTuple):
    """The result of `Priorities.only`: priorities, and masks of the users who may be picked."""

    priorities: Priorities
    allowed: Priorities

    def using(self, aoi: Any = None, deadline: Any = None) -> "WithActions":
        """As `Priorities.using`."""
        return WithActions(self, Priorities(aoi, deadline))


class WithActions(NamedTuple):
    """The result of `Priorities.using`."""

    restricted: Restricted
    actions: Priorities

    def only(self, aoi: Any = True, deadline: Any = True) -> "WithActions":
        """As `Priorities.only`. A user must also pass any mask that was given before."""
        priorities, earlier = self.restricted
        masks = (
            jnp.asarray(old, bool) & jnp.asarray(new, bool)
            for old, new in zip(earlier, (aoi, deadline), strict=True)
        )
        return priorities.only(*masks).using(*self.actions)


Choice = Priorities | Restricted | WithActions  # What a policy's `step` returns, with its memory.


def choose_actions(
    system: System, choice: Choice, variables: Sequence[Variables]
) -> Shaped[Array, " users"]:
    """Return the argument `picked` of `step`, from what a policy's `step` returned.

    It is a mask of the users who transmit. If the policy chose among the actions of user models, it
    holds each user's action instead, where 0 is idling.
    """
    if not isinstance(choice, WithActions):
        return select_users(system, choice, variables)
    priorities, masks = choice.restricted
    ways = ways_by_user(system, choice.actions, variables)
    may_be_picked = []
    for way, mask, allowed in zip(ways, masks, allowed_ways(system, variables), strict=True):
        is_allowed = [(way == number) & column for number, column in enumerate(allowed)]
        may_be_picked.append(functools.reduce(jnp.logical_or, is_allowed) & jnp.asarray(mask, bool))
    picked = select_users(system, priorities.only(*may_be_picked), variables)
    if not system.shape.has_models:
        return picked
    return jnp.where(picked, jnp.concatenate(ways[::-1]) + 1, 0)


def ways_by_user(
    system: System, actions: Priorities, variables: Sequence[Variables]
) -> list[Int[Array, " _"]]:
    """Turn the arguments of `using` into a way to send for each user of each kind."""
    ways = []
    for kind, (way, users) in enumerate(zip(actions, system.shape.users_by_kind, strict=True)):
        if way is None:
            way = 0
            for number, allowed in reversed(list(enumerate(allowed_ways(system, variables)[kind]))):
                way = jnp.where(allowed, number, way)
        ways.append(jnp.broadcast_to(jnp.asarray(way).astype(jnp.int32), len(users)))
    return ways


def allowed_ways(system: System, variables: Sequence[Variables]) -> list[list[Bool[Array, " _"]]]:
    """Return, for the AoI users and then the deadline users, a mask for each way to send."""
    if not system.shape.has_models:
        return [[ready] for ready in can_send(system, variables)]
    sources: list[Any] = [group.source for group in system.groups]
    by_group = [source.allowed(state) for source, state in zip(sources, variables, strict=True)]
    most_ways = max(map(len, by_group))
    padded = [masks + [jnp.zeros_like(masks[0])] * (most_ways - len(masks)) for masks in by_group]
    return [
        [
            jnp.asarray(system.gather_users(users, masks, bool))
            for masks in zip(*padded, strict=True)
        ]
        for users in system.shape.users_by_kind
    ]


def select_users(
    system: System, priorities: Priorities | Restricted, variables: Sequence[Variables]
) -> Bool[Array, " users"]:
    """Return a mask of the users with the largest priorities, among those who can send.

    Priorities that differ only by rounding are tied, and then the user with the lower number wins.
    `variables` holds the state variables of each group of users.
    """
    shape = system.shape
    ready_by_kind = can_send(system, variables)
    if isinstance(priorities, Restricted):
        priorities, allowed = priorities
        ready_by_kind = [
            ready & jnp.asarray(mask, bool)
            for ready, mask in zip(ready_by_kind, allowed, strict=True)
        ]
    priority_by_kind = [
        jnp.broadcast_to(jnp.asarray(priority, jnp.float32), len(users))
        for users, priority in zip(shape.users_by_kind, priorities, strict=True)
    ]
    # These lists have the AoI users first, but users are numbered with the deadline users first.
    ready = jnp.concatenate(ready_by_kind[::-1])
    priority = jnp.concatenate(priority_by_kind[::-1])
    # NaN fails the comparison, so it becomes the lowest priority.
    priority = jnp.where(
        priority > -_MAX_PRIORITY, jnp.minimum(priority, _MAX_PRIORITY), -_MAX_PRIORITY
    )
    if shape.may_be_skipped.any():
        ready &= (priority > 0) | ~shape.may_be_skipped
    priority = jnp.where(ready, priority, -_MAX_PRIORITY)
    if shape.transmissions == 1:
        return _select_one(ready, priority)
    return _select_several(ready, priority, shape.transmissions)


def can_send(system: System, variables: Sequence[Variables]) -> list[Bool[Array, " _"]]:
    """Return masks of who has something to send: for the AoI users, then the deadline users."""
    by_group = [
        jnp.broadcast_to(group.source.can_send(group_variables), len(group.users))
        for group, group_variables in zip(system.groups, variables, strict=True)
    ]
    return [
        jnp.asarray(system.gather_users(users, by_group, bool))
        for users in system.shape.users_by_kind
    ]


def user_indices(users: range) -> Int[Array, " users"]:
    """Return a range of users' numbers as an int32 array."""
    return jnp.arange(users.start, users.stop, dtype=jnp.int32)


def _tie_range(priority: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the lowest and the highest priority that tie with this one."""
    shrink = np.float32(1 - TIE_TOLERANCE)
    enlarge = np.float32(1 + TIE_TOLERANCE)
    lowest = priority * jnp.where(priority > 0, shrink, enlarge)
    highest = priority * jnp.where(priority > 0, enlarge, shrink)
    return lowest, highest


def _select_one(
    ready: Bool[Array, " users"], priority: Float[Array, " users"]
) -> Bool[Array, " users"]:
    """Select the first ready user who ties with the largest priority, if anyone is ready."""
    nobody = len(priority)
    users = user_indices(range(len(priority)))
    lowest_tied, _ = _tie_range(priority.max())
    return users == jnp.where(ready & (priority >= lowest_tied), users, nobody).min()


def _select_several(
    ready: Bool[Array, " users"], priority: Float[Array, " users"], count: int
) -> Bool[Array, " users"]:
    """Select up to `count` ready users.

    The cutoff is the `count`-th largest priority. Everyone clearly above it is selected, and the
    places that remain go to the first users who tie with it.
    """
    largest_priorities, _ = lax.top_k(priority, count)
    lowest_tied, highest_tied = _tie_range(largest_priorities[-1])
    above = ready & (priority > highest_tied)
    tied = ready & (priority >= lowest_tied) & ~above
    rank_among_tied = tied.cumsum(dtype=jnp.int32)
    places_left = count - above.sum(dtype=jnp.int32)
    return above | (tied & (rank_among_tied <= places_left))
