"""Which users get in each other's way: the lists of `conflicts`, and collisions."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from aoi_jax.model.shape import Shape


class ConflictLists(NamedTuple):
    """All lists of a system, one after the other. An *entry* is one user in one list.

    Work on them grows with the number of entries, and not as the square of the users.
    """

    user: Int[np.ndarray, " entries"]
    list_number: Int[np.ndarray, " entries"]
    users: int
    lists: int

    @classmethod
    def of(cls, shape: Shape) -> Self:
        conflicts = shape.conflicts or ()
        entries = [(user, number) for number, users in enumerate(conflicts) for user in users]
        user, list_number = np.array(entries, np.int32).reshape(-1, 2).T
        return cls(user, list_number, shape.users, len(conflicts))

    def largest(self, values: Shaped[Array, " entries"], lowest: Any) -> Shaped[Array, " lists"]:
        """Return the largest value in each list. None may be below `lowest`."""
        return jnp.full(self.lists, lowest, values.dtype).at[self.list_number].max(values)

    def any_by_user(self, mask: Bool[Array, " entries"]) -> Bool[Array, " users"]:
        return jnp.zeros(self.users, bool).at[self.user].max(mask)

    def in_lists_with(self, senders: Bool[Array, " users"], at_least: int) -> Bool[Array, " users"]:
        """Mark the users of every list that has at least this many senders."""
        is_sender = senders[self.user].astype(jnp.int32)
        sender_counts = jnp.zeros(self.lists, jnp.int32).at[self.list_number].add(is_sender)
        return self.any_by_user(sender_counts[self.list_number] >= at_least)


def neighbours(shape: Shape) -> list[set[int]]:
    """Return, for each user, the other users who share a list with it."""
    by_user: list[set[int]] = [set() for _ in shape.members]
    for users in shape.conflicts or ():
        for user in users:
            by_user[user] |= set(users) - {user}
    return by_user


def collisions(shape: Shape, senders: Bool[Array, " users"]) -> Bool[Array, " users"]:
    """Mark the senders who collide under random access.

    All of them do if there are more than `transmissions`. Otherwise those do who share a list.
    """
    collided = senders.sum(dtype=jnp.int32) > shape.transmissions
    if shape.conflicts:
        collided |= ConflictLists.of(shape).in_lists_with(senders, at_least=2)
    return senders & collided
