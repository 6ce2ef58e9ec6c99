"""`System`: all parameters of one point of a sweep. It is the argument `system` of a policy.

Its `shape` is static and its numbers are traced, so one compiled program serves every system of
the same shape. An array over "aoi" or "deadline" has an entry for each user of that kind, in config
order.
"""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from aoi_jax.config.schema import distributions
from aoi_jax.model.arrays import AnyArray, array_library
from aoi_jax.model.channel_tables import Channels, Links
from aoi_jax.model.constraints import Budget, Constraint, Target
from aoi_jax.model.link import Link
from aoi_jax.model.pytrees import PytreeDataclass, take_rows
from aoi_jax.model.sampling import Categorical
from aoi_jax.model.shape import EVERYONE, Shape
from aoi_jax.model.source import Source

ByConstraint = Float[np.ndarray, " constraints"]  # An entry for each user of each constraint.


class Group(PytreeDataclass):
    """All users who have the same class of source, with a row of each array for each of them.

    Because they are stacked in arrays, the time to compile does not grow with their number.
    """

    users: tuple[int, ...] = field(metadata={"static": True})
    source: Source
    link: Link


class System(PytreeDataclass):
    """The parameters of a system. They are held by group, and the properties give them by user.

    Attributes:
        shape: The structure, which also says how users are numbered.
        V: The weight of the cost against the virtual queues, in drift-plus-penalty.
        discount: The discount factor of the DP over one frame.
        length: The distribution of the number of slots in a frame.
        groups: The users, grouped by the class of their source.
        constraints: One for each class of constraint in use. The first is always the `Target`.
    """

    shape: Shape = field(metadata={"static": True, "follows": "the other fields"})
    V: Float[AnyArray, "..."]
    discount: Float[AnyArray, "..."]
    length: Categorical
    groups: tuple[Group, ...]
    constraints: tuple[Constraint, ...]

    @property
    def transmissions(self) -> int:
        """How many users can be picked in one slot."""
        return self.shape.transmissions

    @property
    def access(self) -> str:
        """Whether the users are "scheduled", or have "random" access."""
        return self.shape.access

    @property
    def knowledge(self) -> str:
        """Which slot's channel states the scheduler sees: "previous", "current" or "ack"."""
        if "knowledge: ack" in self.shape.system_features:
            return "ack"
        return "current" if "knowledge" in self.shape.system_features else "previous"

    @property
    def max_age(self) -> int:
        """The cap on ages."""
        return self.shape.max_age

    @property
    def mean_length(self) -> Float[AnyArray, ""]:
        """The mean number of slots in a frame."""
        return distributions.mean(self.length.mass)

    @property
    def aoi_actions(self) -> list[tuple[str, ...]]:
        """The names of each AoI user's ways to send, in the order in which they are numbered."""
        return [self.shape.members[user].actions or ("send",) for user in self._aoi]

    @property
    def deadline_actions(self) -> list[tuple[str, ...]]:
        """The same for the deadline users."""
        return [self.shape.members[user].actions or ("send",) for user in self._deadline]

    # Costs

    @property
    def weight(self) -> Float[AnyArray, " aoi ..."]:
        """The weight of each AoI user's cost."""
        return self.gather_users(self._aoi, [group.source.weight for group in self.groups])

    def cost(self, age: AnyArray) -> Float[AnyArray, " aoi"]:
        """Return each AoI user's cost before its weight, given one age or an age for each user."""
        aoi = self._aoi
        age = array_library(age).broadcast_to(age, len(aoi)).astype(self.V.dtype)
        by_group: list[Any] = []
        for group in self.groups:
            positions = np.array(group.users) - aoi.start
            if positions[0] < 0:  # This is a group of deadline users.
                by_group.append(None)
            else:
                ages = age if len(positions) == len(aoi) else age[positions]
                by_group.append(group.source.cost(ages))
        return self.gather_users(aoi, by_group)

    @property
    def largest_cost(self) -> Any:
        """The total weighted cost of a slot in which every age is at the cap."""
        sources = [group.source for group in self.groups if group.source.weight is not None]
        return sum((source.weight * source.cost(self.max_age)).sum(axis=0) for source in sources)

    # Traffic

    @property
    def arrival(self) -> Float[AnyArray, " aoi"]:
        """The probability that each AoI user gets a new update in a slot."""
        by_group = []
        for group in self.groups:
            if arrival := getattr(group.source, "arrival", None):
                by_group.append(arrival.mass[:, 1])
            else:
                by_group.append(np.ones(len(group.users), self.V.dtype))
        return self.gather_users(self._aoi, by_group)

    @property
    def buffered(self) -> Bool[np.ndarray, " aoi"]:
        """Marks the AoI users whose updates arrive at random, and can wait for a later slot."""
        features = [member.features for member in self.shape.members[self.shape.deadline_users :]]
        # `buffer` is a feature only if it is not at its default, which keeps the latest update.
        return np.array(["arrival" in keys and "buffer" not in keys for keys in features], bool)

    @property
    def packet_distribution(self) -> Float[AnyArray, "deadline counts"]:
        """The probability that each deadline user gets 0, 1, 2, ... packets in a frame."""
        for group in self.groups:
            if hasattr(group.source, "packets"):
                return group.source.packets.mass
        return np.zeros((0, 1))

    # Constraints

    @property
    def bounds(self) -> Float[AnyArray, " constraints"]:
        """The bound per frame for each user of each constraint, as in `Shape.constraints`."""
        bounds = [constraint.bound for constraint in self.constraints]
        return array_library(bounds[0]).concatenate(bounds)

    @property
    def target(self) -> Float[AnyArray, " deadline"]:
        """The deliveries a frame, q, that each deadline user needs."""
        return self.constraints[0].bound[: self.shape.deadline_users]

    @property
    def aoi_target(self) -> Float[AnyArray, " aoi"]:
        """The deliveries a frame that each AoI user needs. It is 0 without a target."""
        return self.constraint_entries(Target, self._aoi, self.bounds, 0)

    @property
    def aoi_budget(self) -> Float[AnyArray, " aoi"]:
        """The transmissions a frame that each AoI user may make. It is infinite by default."""
        return self.constraint_entries(Budget, self._aoi, self.bounds, np.inf)

    @property
    def deadline_budget(self) -> Float[AnyArray, " deadline"]:
        """The transmissions a frame that each deadline user may make. It is infinite by default."""
        return self.constraint_entries(Budget, self._deadline, self.bounds, np.inf)

    def constraint_names(self, users: Sequence[str]) -> list[tuple[str, str]]:
        """Return the summary's column and the user's name, for each entry of `bounds`."""
        return [
            (constraint.column, "(all)" if user == EVERYONE else users[user])
            for constraint in self.constraints
            for user in constraint.users
        ]

    def constraint_entries(
        self, kind: type[Constraint], users: range, values: AnyArray, absent: float
    ) -> AnyArray:
        """Return some users' entries for one class of constraint.

        Args:
            kind: The class of constraint.
            users: The users whose entries are wanted.
            values: An array in the order of `bounds`, such as the virtual queues.
            absent: The entry for a user who has no such constraint.
        """
        entries = [
            (type(constraint), user) for constraint in self.constraints for user in constraint.users
        ]
        index_of = {
            user: index for index, (cls, user) in enumerate(entries) if issubclass(cls, kind)
        }
        indices = np.array([index_of.get(user, -1) for user in users], int)
        library = np if isinstance(values, np.ndarray) else jnp
        if (indices < 0).all():
            return library.full(len(users), absent, values.dtype)
        if indices[0] >= 0 and (np.diff(indices) == 1).all():
            return values[indices[0] : indices[-1] + 1]
        return library.where(indices >= 0, values[indices.clip(0)], absent)

    # Channels

    @property
    def aoi_channels(self) -> Channels:
        return self._channels(self._aoi)

    @property
    def deadline_channels(self) -> Channels:
        return self._channels(self._deadline)

    @property
    def aoi_links(self) -> Links:
        return self._links(self._aoi)

    @property
    def deadline_links(self) -> Links:
        return self._links(self._deadline)

    def _channels(self, users: range) -> Channels:
        success = [group.link.success() for group in self.groups]
        if self.knowledge == "current":
            # These links give the success in the slot whose state is seen, so look one slot ahead.
            success = [
                (group.link.transition() * by_state.T[:, None]).sum(-1).T
                for group, by_state in zip(self.groups, success, strict=True)
            ]
        # A channel may have only one state, which then serves as both bad and good.
        after_bad = [by_state[:2][0] for by_state in success]
        after_good = [by_state[:2][-1] for by_state in success]
        return Channels(self.gather_users(users, after_good), self.gather_users(users, after_bad))

    def _links(self, users: range) -> Links:
        states = max(group.link.states for group in self.groups)

        def pad_states(table: AnyArray) -> AnyArray:
            padding = [(0, 0)] + [(0, states - table.shape[-1])] * (table.ndim - 1)
            return (np if isinstance(table, np.ndarray) else jnp).pad(table, padding)

        def gather(by_group: Sequence[AnyArray], *state_axes: int) -> AnyArray:
            gathered = self.gather_users(users, [pad_states(table) for table in by_group])
            return gathered.reshape((len(users), *state_axes))  # It is flat if there are no users.

        tables = [
            Links(group.link.transition(), group.link.success().T, group.link.start.mass[:, ::-1])
            for group in self.groups
        ]
        return Links(
            transition=gather([table.transition for table in tables], states, states),
            success=gather([table.success for table in tables], states),
            stationary=gather([table.stationary for table in tables], states),
        )

    # From groups to users

    @property
    def _aoi(self) -> range:
        return self.shape.users_by_kind[0]

    @property
    def _deadline(self) -> range:
        return self.shape.users_by_kind[1]

    def gather_users(
        self, users: Sequence[int], by_group: Sequence[Any], dtype: Any = None
    ) -> AnyArray:
        """Collect some users' entries into one array, in the order of `users`.

        Args:
            users: The numbers of the users whose entries are wanted.
            by_group: For each group, an array whose first axis runs over its users. It may be None
                for a group that has none of the wanted users.
            dtype: The type of the empty result if there are no users. By default it is that of V.
        """
        wanted = set(users)
        needed_groups = [
            index for index, group in enumerate(self.groups) if not wanted.isdisjoint(group.users)
        ]
        if not needed_groups:
            return array_library(self.V).zeros(0, dtype or self.V.dtype)
        arrays = [by_group[index] for index in needed_groups]
        library = np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
        joined = library.concatenate(arrays) if len(arrays) > 1 else arrays[0]
        user_of_row = [user for index in needed_groups for user in self.groups[index].users]
        if user_of_row == list(users):
            return joined
        rows = np.argsort(user_of_row)[np.searchsorted(np.sort(user_of_row), users)]
        return joined[rows]

    def parts_by_user(self) -> list[tuple[Source, Link]]:
        """Return each user's source and link, whose arrays have no axis of users."""
        parts = {
            user: take_rows((group.source, group.link), row)
            for group in self.groups
            for row, user in enumerate(group.users)
        }
        return [parts[user] for user in range(self.shape.users)]


def with_values(system: System, **values: Any) -> System:
    """Return a copy of a system with another `V` or `discount`."""
    arrays: dict[str, Any] = {name: np.asarray(value, float) for name, value in values.items()}
    return replace(system, **arrays)


def with_bounds(system: System, bounds: Float[np.ndarray, " constraints"]) -> System:
    """Return a copy of a system with other `bounds`."""
    split_bounds = split_by_constraint(system, bounds)
    constraints = tuple(
        constraint.build(constraint.users, bound, system.mean_length)
        for constraint, bound in zip(system.constraints, split_bounds, strict=True)
    )
    return replace(system, constraints=constraints)


def as_float32(system: System) -> System:
    """Return a copy of a system whose floating-point arrays are float32."""
    return jax.tree.map(
        lambda leaf: leaf.astype(np.float32) if leaf.dtype.kind == "f" else leaf, system
    )


def split_by_constraint(system: System, values: Any) -> list[Any]:
    """Split an array whose last axis is ordered like `bounds` into one for each constraint."""
    ends = np.cumsum([len(constraint.users) for constraint in system.constraints])
    return np.split(values, ends[:-1], axis=-1)


def frames_in(slots: int, system: System) -> int:
    """Return the number of frames of mean length that cover this many slots."""
    # Without this, a rounding error just above a whole number would add a frame.
    rounding_allowance = 1e-13
    return math.ceil(slots / float(system.mean_length) * (1 - rounding_allowance))
