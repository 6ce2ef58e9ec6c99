"""The static side of a system: all that fixes array sizes and compiled code."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from aoi_jax.model.transitions import Axes, Axis

# The extensions of the model that come with the package.
BUILT_IN_FEATURES = frozenset(
    {"arrival", "buffer", "cost", "target", "budget", "transmissions", "knowledge", "weight: 0"}
    | {"channel.transition", "channel.success", "channel.start"}
)


class UserShape(NamedTuple):
    axes: tuple[Axis, ...]
    channel_states: int  # 1 if the state seen says nothing about the next slot
    always_ready: bool  # whether it has something to send in every state
    features: tuple[str, ...]


class Usage(NamedTuple):
    """One user under one constraint: what each of its attempts uses, and a delivery on top."""

    user: int
    at_least: bool
    attempt: int
    delivery: int


class Shape(NamedTuple):
    """Systems of one shape share their compiled code.

    Users are numbered in the order that breaks ties: deadline users, then AoI users, each in
    config order. The number after the last user stands for an idle slot.
    """

    frame_length: int  # the longest frame
    random_length: bool
    max_age: int
    transmissions: int  # in a slot; at most the number of users
    deadline_users: int
    members: tuple[UserShape, ...]
    constraints: tuple[Usage, ...]  # the deadline users' targets come first
    system_features: tuple[str, ...]  # those that belong to no user
    parts: Hashable = None  # the classes and array sizes of sources, links and constraints

    @property
    def users(self) -> int:
        return len(self.members)

    @property
    def aoi_users(self) -> int:
        return self.users - self.deadline_users

    @property
    def users_by_kind(self) -> tuple[range, range]:
        """The numbers of the AoI users, and of the deadline users."""
        return range(self.deadline_users, self.users), range(self.deadline_users)

    @property
    def features(self) -> list[str]:
        """The config keys in use that the basic model lacks."""
        gather_users = (key for member in self.members for key in member.features)
        return sorted({*self.system_features, *gather_users})

    @property
    def linear_costs(self) -> bool:
        return not any("cost" in member.features for member in self.members)

    @property
    def signs(self) -> Float[np.ndarray, " constraints"]:
        """Times these, every constraint reads `usage >= bound`."""
        return np.array([1.0 if usage.at_least else -1.0 for usage in self.constraints])

    @property
    def may_be_skipped(self) -> Bool[np.ndarray, " users"]:
        """Users under an upper bound, who may be passed over even if the slot then idles."""
        limited = [usage.user for usage in self.constraints if not usage.at_least]
        return np.isin(np.arange(self.users), limited)

    def stacked_axes(self, users: Sequence[int]) -> Axes:
        """The axes of users who share a source, with arrays where their numbers differ."""
        stacked = {}
        for axes in zip(*(self.members[user].axes for user in users), strict=True):
            fields = zip(*axes, strict=True)
            stacked[axes[0].name] = Axis._make(
                own[0] if len(set(own)) == 1 else np.array(own) for own in fields
            )
        return stacked
