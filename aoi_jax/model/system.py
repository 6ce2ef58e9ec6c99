"""A system as arrays: its shape is static, and every number in it is traced."""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.channels import long_run_good
from aoi_jax.model.constraints import Budget, Constraint, Target
from aoi_jax.model.link import Link
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import AnyArray, Categorical
from aoi_jax.model.shape import Shape
from aoi_jax.model.source import Source

ByConstraint = Float[np.ndarray, " constraints"]


class Group(PytreeDataclass):
    """The users of one class of source. Stacking them keeps compile time flat in their number."""

    users: tuple[int, ...] = field(metadata={"static": True})
    source: Source
    link: Link


class Channels(NamedTuple):
    """The chance of success one slot after a channel's state 1 (good), and after its state 0."""

    p11: Float[AnyArray, " users"]
    p01: Float[AnyArray, " users"]

    def stationary(self) -> Float[AnyArray, " users"]:
        return long_run_good(self.p11, self.p01)


class Links(NamedTuple):
    """Any channels, by the state that is seen. Those with fewer states are filled out with 0."""

    transition: Float[AnyArray, "users states states"]
    success: Float[AnyArray, "users states"]  # of a transmission in this slot
    stationary: Float[AnyArray, "users states"]

    def mean_success(self) -> Float[AnyArray, " users"]:
        return (self.success * self.stationary).sum(axis=1)


class System(PytreeDataclass):
    """The parameters of one point of a sweep. The properties are what policies read."""

    shape: Shape = field(metadata={"static": True, "follows": "the other fields"})
    V: Float[AnyArray, "..."]
    discount: Float[AnyArray, "..."]
    length: Categorical  # of a frame
    groups: tuple[Group, ...]
    constraints: tuple[Constraint, ...]

    def gather_users(
        self, users: Sequence[int], by_group: Sequence[Any], dtype: Any = None
    ) -> AnyArray:
        """Some users' entries, out of an array for each group. Other groups' may be None."""
        wanted = set(users)
        needed = [n for n, group in enumerate(self.groups) if not wanted.isdisjoint(group.users)]
        if not needed:
            return (jnp if isinstance(self.V, jax.Array) else np).zeros(0, dtype or self.V.dtype)
        arrays = [by_group[number] for number in needed]
        stacked = [user for number in needed for user in self.groups[number].users]
        library = np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
        joined = library.concatenate(arrays) if len(arrays) > 1 else arrays[0]
        if stacked == list(users):
            return joined
        return joined[np.argsort(stacked)[np.searchsorted(np.sort(stacked), users)]]

    def parts_by_user(self) -> list[tuple[Source, Link]]:
        """Every user's own source and link, without the axis of users."""
        parts = {
            user: take_rows((group.source, group.link), row)
            for group in self.groups
            for row, user in enumerate(group.users)
        }
        return [parts[user] for user in range(self.shape.users)]

    def constraint_names(self, users: Sequence[str]) -> list[tuple[str, str]]:
        """The summary's column and the user's name, for each entry of `bounds`."""
        return [(own.column, users[user]) for own in self.constraints for user in own.users]

    def _channels(self, users: range) -> Channels:
        success = [group.link.success() for group in self.groups]
        if self.knowledge == "current":
            links = zip(self.groups, success, strict=True)
            success = [(own.link.transition() * now.T[:, None]).sum(-1).T for own, now in links]
        after_bad, after_good = ([own[:2][state] for own in success] for state in (0, -1))
        return Channels(self.gather_users(users, after_good), self.gather_users(users, after_bad))

    def _links(self, users: range) -> Links:
        states = max(group.link.states for group in self.groups)

        def padded(array: AnyArray) -> AnyArray:
            ends = [(0, 0), *[(0, states - array.shape[-1])] * (array.ndim - 1)]
            return (np if isinstance(array, np.ndarray) else jnp).pad(array, ends)

        links = [group.link for group in self.groups]
        tables = [(own.transition(), own.success().T, own.start.mass[:, ::-1]) for own in links]
        columns = zip(*tables, strict=True)
        joined = (self.gather_users(users, list(map(padded, column))) for column in columns)
        shapes = [(len(users), states, states), (len(users), states), (len(users), states)]
        return Links(*(own.reshape(shape) for own, shape in zip(joined, shapes, strict=True)))

    def constraint_entries(
        self, kind: type[Constraint], users: range, values: AnyArray, absent: float
    ) -> AnyArray:
        """Some users' entries out of `values`, which has one for each user of each constraint."""
        order = [(type(own), user) for own in self.constraints for user in own.users]
        places = {user: place for place, (own, user) in enumerate(order) if own is kind}
        library = np if isinstance(values, np.ndarray) else jnp
        found = np.array([places.get(user, -1) for user in users], int)
        if (found < 0).all():
            return library.full(len(users), absent, values.dtype)
        if found[0] >= 0 and (np.diff(found) == 1).all():
            return values[found[0] : found[-1] + 1]
        return library.where(found >= 0, values[found.clip(0)], absent)

    def cost(self, age: AnyArray) -> Float[AnyArray, " aoi"]:
        """What each AoI user's slot costs at an age of its own, before its weight."""
        aoi, costs = self.shape.users_by_kind[0], []
        library = jnp if isinstance(age, jax.Array) else np
        age = library.broadcast_to(age, len(aoi)).astype(self.V.dtype)
        for group in self.groups:
            places = np.array(group.users) - aoi.start
            ages = None if places[0] < 0 else age if len(places) == len(aoi) else age[places]
            costs.append(None if ages is None else group.source.cost(ages))
        return self.gather_users(aoi, costs)

    @property
    def transmissions(self) -> int:
        return self.shape.transmissions

    @property
    def knowledge(self) -> str:
        return "current" if "knowledge" in self.shape.system_features else "previous"

    @property
    def aoi_links(self) -> Links:
        return self._links(self.shape.users_by_kind[0])

    @property
    def deadline_links(self) -> Links:
        return self._links(self.shape.users_by_kind[1])

    @property
    def arrival(self) -> Float[AnyArray, " aoi"]:
        distributions = [getattr(group.source, "arrival", None) for group in self.groups]
        chances = [
            law.mass[:, 1] if law else np.ones(len(group.users), self.V.dtype)
            for law, group in zip(distributions, self.groups, strict=True)
        ]
        return self.gather_users(self.shape.users_by_kind[0], chances)

    @property
    def buffered(self) -> Bool[np.ndarray, " aoi"]:
        """Whose updates can wait for a later slot."""
        members = self.shape.members[self.shape.deadline_users :]
        return np.array(
            [{"arrival", "buffer"} & {*own.features} == {"arrival"} for own in members], bool
        )

    @property
    def aoi_target(self) -> Float[AnyArray, " aoi"]:
        return self.constraint_entries(Target, self.shape.users_by_kind[0], self.bounds, 0)

    @property
    def aoi_budget(self) -> Float[AnyArray, " aoi"]:
        return self.constraint_entries(Budget, self.shape.users_by_kind[0], self.bounds, np.inf)

    @property
    def deadline_budget(self) -> Float[AnyArray, " deadline"]:
        return self.constraint_entries(Budget, self.shape.users_by_kind[1], self.bounds, np.inf)

    @property
    def aoi_channels(self) -> Channels:
        return self._channels(self.shape.users_by_kind[0])

    @property
    def deadline_channels(self) -> Channels:
        return self._channels(self.shape.users_by_kind[1])

    @property
    def weight(self) -> Float[AnyArray, " aoi ..."]:
        return self.gather_users(
            self.shape.users_by_kind[0], [group.source.weight for group in self.groups]
        )

    @property
    def target(self) -> Float[AnyArray, " deadline"]:
        return self.constraints[0].bound[: self.shape.deadline_users]

    @property
    def bounds(self) -> Float[AnyArray, " constraints"]:
        library = jnp if isinstance(self.constraints[0].bound, jax.Array) else np
        return library.concatenate([constraint.bound for constraint in self.constraints])

    @property
    def max_age(self) -> int:
        return self.shape.max_age

    @property
    def mean_length(self) -> Float[AnyArray, ""]:
        return distributions.mean(self.length.mass)

    @property
    def packet_distribution(self) -> Float[AnyArray, "deadline counts"]:
        """The chance of 0, 1, ... packets in a frame."""
        masses = [g.source.packets.mass for g in self.groups if hasattr(g.source, "packets")]
        return masses[0] if masses else np.zeros((0, 1))

    @property
    def largest_cost(self) -> Any:
        """Of a slot, with every age at the cap."""
        sources = [group.source for group in self.groups if group.source.weight is not None]
        return sum((own.weight * own.cost(self.max_age)).sum(axis=0) for own in sources)


def costs_by_age(system: System) -> Float[np.ndarray, "aoi ages"]:
    ages = np.arange(1.0, system.max_age + 1)
    by_group = [
        None
        if own.source.weight is None
        else np.broadcast_to(own.source.cost(ages[:, None]), (len(ages), len(own.users))).T
        for own in system.groups
    ]
    return system.gather_users(system.shape.users_by_kind[0], by_group).reshape(-1, len(ages))


def cost_scale(system: System) -> float:
    """The scale of a slot's cost: each user's least one above 0, weighted and summed."""
    if system.shape.linear_costs:
        return float(system.weight.sum())
    costs = costs_by_age(system)
    return float(system.weight @ np.where(costs > 0, costs, costs[:, -1:]).min(axis=1))


def frame_cost_per_aoi(system: System) -> float:
    """A frame's cost when `aoi`, the mean over slots and AoI users, is 1."""
    return float(system.mean_length) * max(system.shape.aoi_users, 1)


def take_rows(parts: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], parts)


def with_values(system: System, **values: Any) -> System:
    """A copy with another `V` or `discount`."""
    arrays: dict[str, Any] = {name: np.asarray(value, float) for name, value in values.items()}
    return replace(system, **arrays)


def by_constraint(system: System, rows: Any) -> list[Any]:
    """Cut an array with an entry for each constrained user into one for each constraint."""
    return np.split(rows, np.cumsum([len(own.users) for own in system.constraints])[:-1], axis=-1)


def with_bounds(system: System, bounds: Float[np.ndarray, " constraints"]) -> System:
    constraints = tuple(
        constraint.build(constraint.users, own, system.mean_length)
        for constraint, own in zip(system.constraints, by_constraint(system, bounds), strict=True)
    )
    return replace(system, constraints=constraints)


def frames_in(slots: int, system: System) -> int:
    """Slots rounded up to whole frames (on average, when their length is random)."""
    return math.ceil(slots / float(system.mean_length) * (1 - 1e-13))


def as_float32(system: System) -> System:
    return jax.tree.map(lambda own: own.astype("f4") if own.dtype.kind == "f" else own, system)
