"""How the priorities that a policy returns decide which users transmit in a slot."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Shaped

from aoi_jax.model.selection import LOWEST_PRIORITY, select_best
from aoi_jax.model.system import System
from aoi_jax.model.variables import Variables


class Priorities(NamedTuple):
    """A priority for each user in one slot. `Policy.step` returns this, with its memory.

    Among the users who have something to send, the simulator picks those with the largest
    priorities, up to `transmissions` of them. A user with a budget is picked only if its priority
    is above 0. Priorities are compared in float32, and NaN counts as the lowest. Ties go to
    deadline users, and then follow the config's order. With `conflicts`, the simulator goes down
    that order, and passes over a user who conflicts with one that it has picked.

    Under `access: random` nobody picks. Each number is then the probability, from 0 to 1, that the
    user sends in this slot if it has something to send.

    Nothing is checked here. A run raises `InputError` if a policy returns priorities that are not
    numbers, or too many or too few of them.

    Args:
        aoi: A number for each AoI user, in config order, or one number for all of them. It can be
            left out if the system has no such users.
        deadline: The same for the deadline users.

    >>> Priorities(aoi=[3.0, 1.0], deadline=2.0).deadline
    2.0
    """

    aoi: Any = None
    deadline: Any = None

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
    system: System,
    choice: Choice,
    variables: Sequence[Variables],
    send_coins: Float[Array, " users"] | None = None,
) -> Shaped[Array, " users"]:
    """Return the argument `picked` of `step`, from what a policy's `step` returned.

    It is a mask of the users who transmit. If the policy chose among several ways to send, it
    holds each user's action instead, where 0 is idling. The other arguments are as for
    `select_users`.
    """
    if not isinstance(choice, WithActions):
        return select_users(system, choice, variables, send_coins)
    priorities, masks = choice.restricted
    ways = ways_by_user(system, choice.actions, variables)
    may_be_picked = []
    for way, mask, allowed in zip(ways, masks, allowed_ways(system, variables), strict=True):
        is_allowed = [(way == number) & column for number, column in enumerate(allowed)]
        may_be_picked.append(functools.reduce(jnp.logical_or, is_allowed) & jnp.asarray(mask, bool))
    picked = select_users(system, priorities.only(*may_be_picked), variables, send_coins)
    if not system.shape.has_several_ways:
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
    by_group = [group.allowed(state) for group, state in zip(system.groups, variables, strict=True)]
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
    system: System,
    priorities: Priorities | Restricted,
    variables: Sequence[Variables],
    send_coins: Float[Array, " users"] | None = None,
) -> Bool[Array, " users"]:
    """Return a mask of the users with the largest priorities, among those who can send.

    `variables` holds the state variables of each group of users. Under random access, a priority is
    a probability instead, and a user sends if its number in `send_coins` is below that.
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
    if shape.random_access:
        assert send_coins is not None
        return ready & (send_coins < priority)
    priority = jnp.where(priority > LOWEST_PRIORITY, priority, LOWEST_PRIORITY)  # NaN fails this.
    if shape.has_budget.any():
        ready &= (priority > 0) | ~shape.has_budget
    return select_best(shape, ready, jnp.where(ready, priority, LOWEST_PRIORITY))


def can_send(system: System, variables: Sequence[Variables]) -> list[Bool[Array, " _"]]:
    """Return masks of who has something to send: for the AoI users, then the deadline users."""
    by_group = [
        group.can_send(state) for group, state in zip(system.groups, variables, strict=True)
    ]
    return [
        jnp.asarray(system.gather_users(users, by_group, bool))
        for users in system.shape.users_by_kind
    ]
