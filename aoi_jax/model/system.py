"""A system as arrays: its shape is static, and every number in it is traced."""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.model.chance import AnyArray, Law
from aoi_jax.model.constraints import Constraint
from aoi_jax.model.link import Link
from aoi_jax.model.shape import Shape
from aoi_jax.model.source import Source
from aoi_jax.runtime import Part
from aoi_jax.schema import laws
from aoi_jax.schema.channels import long_run_good


class Group(Part):
    """The users of one class of source. Stacking them keeps compile time flat in their number."""

    users: tuple[int, ...] = field(metadata={"static": True})
    source: Source
    link: Link


class Channels(NamedTuple):
    """Two-state channels as policies see them. A Bernoulli channel has `p11 == p01`."""

    p11: Float[AnyArray, " users"]
    p01: Float[AnyArray, " users"]

    def stationary(self) -> Float[AnyArray, " users"]:
        return long_run_good(self.p11, self.p01)


class System(Part):
    """The parameters of one point of a sweep. The properties are what policies read."""

    shape: Shape = field(metadata={"static": True, "follows": "the other fields"})
    V: Float[AnyArray, "..."]
    discount: Float[AnyArray, "..."]
    length: Law  # of a frame
    groups: tuple[Group, ...]
    constraints: tuple[Constraint, ...]

    def of_users(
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

    def each_user(self) -> list[tuple[Source, Link]]:
        """Every user's own source and link, without the axis of users."""
        parts = {
            user: rows_of((group.source, group.link), row)
            for group in self.groups
            for row, user in enumerate(group.users)
        }
        return [parts[user] for user in range(self.shape.users)]

    def constraint_names(self, users: Sequence[str]) -> list[tuple[str, str]]:
        """The summary's column and the user's name, for each entry of `bounds`."""
        return [(own.column, users[user]) for own in self.constraints for user in own.users]

    def _channels(self, users: range) -> Channels:
        success = [group.link.success() for group in self.groups]
        after_bad, after_good = ([own[state] for own in success] for state in (0, 1))
        return Channels(self.of_users(users, after_good), self.of_users(users, after_bad))

    @property
    def aoi_channels(self) -> Channels:
        return self._channels(self.shape.kinds[0])

    @property
    def deadline_channels(self) -> Channels:
        return self._channels(self.shape.kinds[1])

    @property
    def weight(self) -> Float[AnyArray, " aoi ..."]:
        return self.of_users(self.shape.kinds[0], [group.source.weight for group in self.groups])

    @property
    def target(self) -> Float[AnyArray, " deadline"]:
        return self.constraints[0].bound[: self.shape.deadline_users]

    @property
    def bounds(self) -> Float[np.ndarray, " constraints"]:
        return np.concatenate([constraint.bound for constraint in self.constraints])

    @property
    def max_age(self) -> int:
        return self.shape.max_age

    @property
    def mean_length(self) -> Float[AnyArray, ""]:
        return laws.mean(self.length.mass)

    @property
    def packet_law(self) -> Float[AnyArray, "deadline counts"]:
        """The chance of 0, 1, ... packets in a frame."""
        masses = [g.source.packets.mass for g in self.groups if hasattr(g.source, "packets")]
        return masses[0] if masses else np.zeros((0, 1))

    @property
    def largest_cost(self) -> Any:
        """Of a slot, with every age at the cap."""
        sources = [group.source for group in self.groups if group.source.weight is not None]
        return sum((own.weight * own.cost(self.max_age)).sum(axis=0) for own in sources)


def rows_of(parts: PyTree, rows: Any) -> PyTree:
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
