"""One slot of one rollout: what the scheduler sees, whom it picks, and what follows.

Users are numbered in the order that breaks ties: deadline users, then AoI users. The number after
the last user means an idle slot.
"""

import functools
from fractions import Fraction
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Integer, Shaped, UInt8, UInt32

from aoi_jax.model.system import AnyArray, Channels, Shape, System

CERTAIN = 2**31  # a draw is uniform below this, so that a probability of 1 fits in uint32
TIE = 1e-6  # relative; a few roundings in float32
_UNROLLED_USERS = 8  # XLA's reductions are slow over a short axis, and unrolling is slow to compile


class Observation(NamedTuple):
    """What a policy sees at the start of a slot."""

    age: Int[Array, " aoi"]
    queue: Int[Array, " deadline"]
    backlog: Float[Array, " deadline"]  # the virtual queue Z
    aoi_success: Float[Array, " aoi"]  # the chance that a transmission in this slot succeeds
    deadline_success: Float[Array, " deadline"]
    aoi_good: Bool[Array, " aoi"]  # the channel in the previous slot
    deadline_good: Bool[Array, " deadline"]
    slots_left: Int[Array, ""]  # in this frame, this slot included
    frame: Int[Array, ""]
    coins: Float[Array, " 2"]  # uniform in [0, 1), fresh each slot


class Priorities(NamedTuple):
    """The user with the largest priority is picked, among those who can be."""

    aoi: Shaped[Array, " aoi"]
    deadline: Shaped[Array, " deadline"]


class State(NamedTuple):
    age: Integer[AnyArray, " aoi"]
    queue: Integer[AnyArray, " deadline"]
    debt: Float[AnyArray, " deadline"]  # Z in whole `Rules.unit`s, so that it never drifts
    aoi_good: Bool[Array, " aoi"]
    deadline_good: Bool[Array, " deadline"]


class Draws(NamedTuple):
    """One draw for each user."""

    aoi: UInt32[AnyArray, " aoi"]
    deadline: UInt32[AnyArray, " deadline"]


class Rules(NamedTuple):
    """A system's probabilities as thresholds on draws, and q/T as the fraction `rate / unit`."""

    aoi: Channels
    deadline: Channels
    first_slot: Draws
    packets: UInt32[AnyArray, "deadline counts"]  # cumulative
    length: UInt32[AnyArray, " lengths"]  # cumulative
    rate: Float[AnyArray, " deadline"]
    unit: Float[AnyArray, " deadline"]


def build_rules(system: System) -> Rules:
    def threshold(probability: Float[np.ndarray, "..."]) -> UInt32[np.ndarray, "..."]:
        return np.rint(probability * CERTAIN).astype(np.uint32)

    rates = [Fraction(rate).limit_denominator(2**30) for rate in system.target / system.mean_length]
    aoi, deadline = system.aoi_channels, system.deadline_channels
    return Rules(
        aoi=Channels(*map(threshold, aoi)),
        deadline=Channels(*map(threshold, deadline)),
        first_slot=Draws(threshold(aoi.stationary()), threshold(deadline.stationary())),
        packets=threshold(system.packet_law.cumsum(axis=1)),
        length=threshold(system.length_law.cumsum()),
        rate=np.array([rate.numerator for rate in rates], float),
        unit=np.array([rate.denominator for rate in rates], float),
    )


def sample(
    cumulative: UInt32[Array, "*users counts"], draw: UInt32[Array, "*users"]
) -> Int[Array, "*users"]:
    return (draw[..., None] >= cumulative).sum(axis=-1, dtype=jnp.int32)


def observe(
    system: System,
    state: State,
    backlog: Float[Array, " deadline"],
    slots_left: Int[Array, ""],
    frame: Int[Array, ""],
    coins: Float[Array, " 2"],
) -> Observation:
    return Observation(
        age=state.age.astype(jnp.int32),
        queue=state.queue.astype(jnp.int32),
        backlog=backlog,
        aoi_success=system.aoi_channels.success(state.aoi_good),
        deadline_success=system.deadline_channels.success(state.deadline_good),
        aoi_good=state.aoi_good,
        deadline_good=state.deadline_good,
        slots_left=slots_left,
        frame=frame,
        coins=coins,
    )


def over_users(name: str, *groups: Shaped[Array, " _users"]) -> Shaped[Array, ""]:
    """The `max`, `min` or `sum` of some arrays with one entry a user."""
    terms: list[Array] = []
    for group in groups:
        if len(group) <= _UNROLLED_USERS:
            terms += [group[user] for user in range(len(group))]
        else:
            terms.append(getattr(group, name)().astype(group.dtype))
    return functools.reduce({"max": jnp.maximum, "min": jnp.minimum, "sum": jnp.add}[name], terms)


def numbers(shape: Shape) -> tuple[Int[Array, " aoi"], Int[Array, " deadline"]]:
    """The number of each AoI user and of each deadline user."""
    return (
        jnp.arange(shape.deadline_users, shape.users, dtype=jnp.int32),
        jnp.arange(shape.deadline_users, dtype=jnp.int32),
    )


def pick(shape: Shape, priorities: Priorities, queue: Int[Array, " deadline"]) -> Int[Array, ""]:
    """The first user whose priority is within rounding of the largest."""
    aoi_numbers, deadline_numbers = numbers(shape)
    waiting = queue > 0
    huge = jnp.finfo(jnp.float32).max / 2

    def finite(given: Array, users: int) -> Float[Array, " users"]:
        scores = jnp.broadcast_to(jnp.asarray(given, jnp.float32), (users,))
        return jnp.where(scores > -huge, jnp.minimum(scores, huge), -huge)  # NaN comes last

    aoi, deadline = map(finite, priorities, (shape.aoi_users, shape.deadline_users))
    best = over_users("max", aoi, jnp.where(waiting, deadline, -huge))
    enough = best * jnp.where(best > 0, np.float32(1 - TIE), np.float32(1 + TIE))
    return over_users(
        "min",
        jnp.where(aoi >= enough, aoi_numbers, shape.users),
        jnp.where(waiting & (deadline >= enough), deadline_numbers, shape.users),
    )


def luck_of(shape: Shape, rules: Rules, draws: Draws) -> UInt8[Array, " pairs"]:
    """Whether channels turn out good after a bad and after a good slot: two bits for the i-th
    deadline user, under two for the i-th AoI user."""

    def outcomes(thresholds: Channels, draw: UInt32[Array, " users"]) -> UInt8[Array, " pairs"]:
        bits = (draw < thresholds.p11).astype(jnp.uint8) << 1 | (draw < thresholds.p01)
        return jnp.pad(bits, (0, shape.pairs - len(bits)))

    return outcomes(rules.aoi, draws.aoi) << 2 | outcomes(rules.deadline, draws.deadline)


def step_channels(state: State, luck: UInt8[Array, " pairs"]) -> State:
    aoi, deadline = luck[: len(state.age)], luck[: len(state.queue)]
    return state._replace(
        aoi_good=jnp.where(state.aoi_good, aoi & 8, aoi & 4) > 0,
        deadline_good=jnp.where(state.deadline_good, deadline & 2, deadline & 1) > 0,
    )


def step_debt(
    rules: Rules, debt: Float[Array, " deadline"], receiver: Integer[Array, ""]
) -> Float[Array, " deadline"]:
    """`Z <- max(Z - d, 0) + q/T`, in units."""
    delivered = jnp.arange(len(debt), dtype=receiver.dtype) == receiver
    paid = jnp.where(delivered, rules.unit.astype(debt.dtype), 0)
    return jnp.maximum(debt - paid, 0) + rules.rate.astype(debt.dtype)


def serve(shape: Shape, rules: Rules, state: State, receiver: Integer[Array, ""]) -> State:
    """Ages, queues and virtual queues after a slot. `receiver` is no user's number if it failed."""
    updated, delivered = (number.astype(receiver.dtype) == receiver for number in numbers(shape))
    return state._replace(
        age=jnp.where(updated, 1, jnp.minimum(state.age + 1, shape.max_age)),
        queue=state.queue - delivered,
        debt=step_debt(rules, state.debt, receiver),
    )
