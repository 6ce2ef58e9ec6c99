"""A system as arrays: its shape is static, and every number in it is traced."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from aoi_jax.model import laws
from aoi_jax.model.scenario import AoIUser, DeadlineUser, Scenario, User
from aoi_jax.runtime import digest

AnyArray = Any  # NumPy on the host, JAX inside a kernel


class Shape(NamedTuple):
    """What fixes array sizes. Systems of one shape share their compiled code."""

    frame_length: int  # the longest frame
    random_length: bool
    max_age: int
    aoi_memory: tuple[bool, ...]  # whose channel has a state worth tracking
    deadline_memory: tuple[bool, ...]
    fewest_packets: tuple[int, ...]
    most_packets: tuple[int, ...]

    @property
    def aoi_users(self) -> int:
        return len(self.aoi_memory)

    @property
    def deadline_users(self) -> int:
        return len(self.deadline_memory)

    @property
    def users(self) -> int:
        return self.aoi_users + self.deadline_users

    @property
    def pairs(self) -> int:
        """The i-th AoI user and the i-th deadline user share their random words."""
        return max(self.aoi_users, self.deadline_users)


class Channels(NamedTuple):
    """The two-state chains of some users. A Bernoulli channel has `p11 == p01`."""

    p11: Float[AnyArray, " users"]
    p01: Float[AnyArray, " users"]

    def success(self, was_good: Bool[Array, " users"]) -> Float[Array, " users"]:
        return jnp.where(was_good, self.p11, self.p01)

    def stationary(self) -> Float[AnyArray, " users"]:
        """The long-run share of good slots; 1 for a channel that never changes."""
        change = (1 - self.p11) + self.p01
        frozen = change == 0
        return (self.p01 + frozen) / (change + frozen)


class System(eqx.Module):
    """The parameters of one point of a sweep. AoI users and deadline users each
    keep config order."""

    shape: Shape = eqx.field(static=True)
    V: Float[AnyArray, ""]
    discount: Float[AnyArray, ""]
    weight: Float[AnyArray, " aoi"]
    target: Float[AnyArray, " deadline"]
    aoi_channels: Channels
    deadline_channels: Channels
    packet_law: Float[AnyArray, "deadline packets"]  # the probability of 0, 1, ... packets
    length_law: Float[AnyArray, " lengths"]  # of a frame of 0, 1, ... slots

    @property
    def max_age(self) -> int:
        return self.shape.max_age

    @property
    def mean_length(self) -> Float[AnyArray, ""]:
        return laws.mean(self.length_law)


def build_system(scenario: Scenario) -> System:
    users = [user for _, user in scenario.members()]
    aoi = [user for user in users if isinstance(user, AoIUser)]
    deadline = [user for user in users if isinstance(user, DeadlineUser)]
    mass_by_group = {
        id(user): laws.probabilities(user.packets)
        for user in scenario.users.values()
        if isinstance(user, DeadlineUser)
    }
    masses = [mass_by_group[id(user)] for user in deadline]
    packet_law = np.zeros((len(deadline), max(map(len, masses), default=1)))
    for row, mass in zip(packet_law, masses, strict=True):
        row[: len(mass)] = mass
    length_law = laws.probabilities(scenario.frame_length)
    shape = Shape(
        frame_length=len(length_law) - 1,
        random_length=bool(np.count_nonzero(length_law) > 1),
        max_age=scenario.max_age if aoi else 1,
        aoi_memory=tuple(user.channel.has_memory for user in aoi),
        deadline_memory=tuple(user.channel.has_memory for user in deadline),
        fewest_packets=tuple((packet_law > 0).argmax(axis=1).tolist()),
        most_packets=tuple(len(mass) - 1 for mass in masses),
    )
    return System(
        shape=shape,
        V=np.asarray(scenario.V, float),
        discount=np.asarray(scenario.discount, float),
        weight=np.array([user.weight for user in aoi], float),
        target=np.array([user.target for user in deadline], float),
        aoi_channels=_channels(*aoi),
        deadline_channels=_channels(*deadline),
        packet_law=packet_law,
        length_law=length_law,
    )


def _channels(*users: User) -> Channels:
    return Channels(*np.array([user.channel.chain() for user in users], float).reshape(-1, 2).T)


def with_values(system: System, **values: Any) -> System:
    arrays: dict[str, Any] = {name: np.asarray(value, float) for name, value in values.items()}
    return dataclasses.replace(system, **arrays)


def without_aoi_users(system: System) -> System:
    """AoI users can always be left waiting, so feasibility is a matter of this smaller system."""
    none = np.zeros(0)
    shape = system.shape._replace(aoi_memory=(), max_age=1)
    return dataclasses.replace(system, shape=shape, weight=none, aoi_channels=Channels(none, none))


def identity(system: System, ignoring: tuple[str, ...] = ()) -> str:
    """A key that is equal for systems that differ at most in the named fields."""
    kept = [field.name for field in dataclasses.fields(system) if field.name not in ignoring]
    return digest([repr(system.shape)] + [getattr(system, name) for name in kept[1:]])


def frames_in(slots: int, system: System) -> int:
    """Slots rounded up to whole frames (on average, when their length is random)."""
    return math.ceil(slots / float(system.mean_length) * (1 - 1e-13))


def as_float32(system: System) -> System:
    return jax.tree.map(lambda leaf: leaf.astype(np.float32), system)
