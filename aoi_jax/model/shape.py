"""The structure of a system: everything that fixes the sizes of arrays and the compiled code.

Store keys depend on the order of the fields in these named tuples, but not on their names.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from aoi_jax.config.traces.fitting import Trace
from aoi_jax.model.transitions import Axes, Axis

# A feature is a config key, in use, that the basic model lacks. These come with the package.
BUILT_IN_FEATURES = frozenset(
    {"arrival", "buffer", "cost", "target", "budget", "transmissions", "knowledge", "weight: 0"}
    | {"channel.transition", "channel.success", "channel.start", "channel.trace"}
    | {"conflicts", "access"}
)


class UserShape(NamedTuple):
    """The structure of one user."""

    axes: tuple[Axis, ...]  # The range of each state variable of its source.
    channel_states: int  # This is 1 if the state that is seen tells the scheduler nothing.
    always_ready: bool  # Whether it has something to send in every state.
    features: tuple[str, ...]
    actions: tuple[str, ...] | None = None  # The ways to send, for a user with a `UserModel`.
    trace: Trace | None = None  # The measured channel that its rollouts replay.


EVERYONE = -1  # This stands in `Usage.user` for a constraint on the sum over all users.


class Usage(NamedTuple):
    """What one constraint counts for one user."""

    user: int
    at_least: bool  # True for a lower bound, and false for an upper bound.
    attempt: int  # What each transmission uses.
    delivery: int  # What a successful transmission uses in addition.
    # With user models, the constraint counts this signal, and the two numbers above are unused.
    signal: str | None = None


class Shape(NamedTuple):
    """The static part of a system. Systems of the same shape share their compiled code.

    Users are numbered in the order that breaks ties: deadline users, then AoI users, each in
    config order. The number after the last user stands for an idle slot.

    Attributes:
        frame_length: The number of slots in the longest possible frame.
        random_length: Whether frames differ in length.
        max_age: The cap on ages. It is 1 if there are no AoI users.
        transmissions: How many users can be picked in a slot. It is at most the number of users.
        deadline_users: The number of deadline users.
        members: The shape of each user.
        constraints: An entry for each user of each constraint, with the deadline users' targets
            first. All arrays over "constraints" are in this order.
        system_features: The features that belong to no single user, such as `transmissions`.
        parts: The classes and array sizes of the sources, links and constraints. Nothing reads it.
            It makes two shapes unequal if their systems cannot share compiled code.
        objective: What `minimize` names, if the users have `UserModel`s, and otherwise None.
        conflicts: Lists of users, of whom at most one is picked in a slot. It is None without any.
    """

    frame_length: int
    random_length: bool
    max_age: int
    transmissions: int
    deadline_users: int
    members: tuple[UserShape, ...]
    constraints: tuple[Usage, ...]
    system_features: tuple[str, ...]
    parts: Hashable = None
    objective: str | None = None
    conflicts: tuple[tuple[int, ...], ...] | None = None

    @property
    def random_access(self) -> bool:
        """Whether each user decides for itself. The solvers ignore this, and assume a scheduler."""
        return "access" in self.system_features

    @property
    def access(self) -> str:
        """The config's `access`."""
        return "random" if self.random_access else "scheduled"

    @property
    def has_models(self) -> bool:
        """Whether the users are `ModelSource`s. Otherwise all have the quicker `Source`s."""
        return self.objective is not None

    @property
    def users(self) -> int:
        """The number of users."""
        return len(self.members)

    @property
    def aoi_users(self) -> int:
        """The number of AoI users."""
        return self.users - self.deadline_users

    @property
    def users_by_kind(self) -> tuple[range, range]:
        """The range of the AoI users' numbers, and then that of the deadline users' numbers."""
        return range(self.deadline_users, self.users), range(self.deadline_users)

    @property
    def age_axes(self) -> dict[int, Axis]:
        """The range of the variable `age`, for each user who has one."""
        return {
            user: axis
            for user, member in enumerate(self.members)
            for axis in member.axes
            if axis.name == "age"
        }

    @property
    def users_with_age(self) -> list[int]:
        """The AoI users who have an age. Only a user with a `UserModel` can lack one."""
        return list(self.age_axes)

    @property
    def ages(self) -> range:
        """The ages that a histogram needs. With user models they can go beyond 1 to `max_age`."""
        axes = self.age_axes.values()
        first, last = [axis.first for axis in axes], [axis.last for axis in axes]
        return range(min([1, *first]), max([1, *last]) + 1)

    @property
    def has_objective(self) -> bool:
        """Whether there is something to minimise. AoI needs an AoI user."""
        return self.aoi_users > 0 or not self.minimises_aoi

    @property
    def minimises_aoi(self) -> bool:
        """Whether the objective is the weighted cost of the AoI users, and not energy or drops."""
        return self.objective in (None, "aoi")

    @property
    def features(self) -> list[str]:
        """The features of the system and of all its users. The basic model has none."""
        user_features = (key for member in self.members for key in member.features)
        return sorted({*self.system_features, *user_features})

    @property
    def linear_costs(self) -> bool:
        """Whether every AoI user's cost is its plain age."""
        return not self.has_models and not any("cost" in member.features for member in self.members)

    @property
    def signs(self) -> Float[np.ndarray, " constraints"]:
        """1 for lower bounds and -1 for upper bounds, so that `sign * usage >= sign * bound`."""
        return np.array([1.0 if usage.at_least else -1.0 for usage in self.constraints])

    @property
    def may_be_skipped(self) -> Bool[np.ndarray, " users"]:
        """Marks the users under a budget, who may be left waiting even if the slot idles."""
        budgets = (usage for usage in self.constraints if usage.signal != "cost")
        limited_users = [usage.user for usage in budgets if not usage.at_least]
        return np.isin(np.arange(self.users), limited_users) | (EVERYONE in limited_users)

    def stacked_axes(self, users: Sequence[int]) -> Axes:
        """Combine the axes of users who have the same class of source.

        A field of a combined axis is a plain value if these users agree on it, and otherwise an
        array with an entry for each of them.
        """
        stacked = {}
        for axis_by_user in zip(*(self.members[user].axes for user in users), strict=True):
            axis = Axis._make(
                field_by_user[0] if len(set(field_by_user)) == 1 else np.array(field_by_user)
                for field_by_user in zip(*axis_by_user, strict=True)
            )
            stacked[axis_by_user[0].name] = axis
        return stacked
