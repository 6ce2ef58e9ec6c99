"""What the simulator counts. Each slot leaves one small event, tallied once a frame in integers.

Ages are not counted slot by slot: between deliveries an age runs through 1, 2, ..., so the age at
each delivery gives the whole histogram, at a cost that does not grow with the number of users.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Integer

from aoi_jax.model.dynamics import State, numbers, over_users
from aoi_jax.model.system import AnyArray, Shape


class Counters(NamedTuple):
    deliveries: Integer[AnyArray, "bins points replicas"]  # deadline users, then (AoI user, age)
    picks: Integer[AnyArray, "slots users_and_idle points replicas"]


def no_counts(shape: Shape, lanes: tuple[int, int]) -> Counters:
    bins = shape.deadline_users + shape.aoi_users * shape.max_age
    return Counters(
        deliveries=np.zeros((bins, *lanes), np.int32),
        picks=np.zeros((shape.frame_length, shape.users + 1, *lanes), np.int32),
    )


def _age_bits(shape: Shape) -> int:
    return shape.max_age.bit_length()


def frames_in_a_byte(shape: Shape) -> int:
    """How many frames can be tallied in byte-wide counters; 0 if an event does not fit in a byte.

    With few bins, comparing 64 events at a time with every bin is faster than a scatter.
    """
    return 255 // shape.frame_length if (shape.users + 2) << _age_bits(shape) <= 256 else 0


def event_type(shape: Shape) -> type:
    return np.uint8 if frames_in_a_byte(shape) else np.int32


def event(shape: Shape, state: State, picked: Int[Array, ""]) -> Integer[Array, ""]:
    """The pick, over the age at a delivery (1 for a packet, 0 for none). Channels have stepped."""
    aoi_numbers, deadline_numbers = numbers(shape)
    outcome = over_users(
        "max",
        jnp.where((aoi_numbers == picked) & state.aoi_good, state.age.astype(jnp.int32), 0),
        ((deadline_numbers == picked) & state.deadline_good).astype(jnp.int32),
    )
    return (picked << _age_bits(shape) | outcome).astype(event_type(shape))


def picked_in(shape: Shape, events: Integer[Array, "*slots"]) -> Integer[Array, "*slots"]:
    return events >> _age_bits(shape)


def receiver_in(shape: Shape, event: Integer[Array, ""]) -> Integer[Array, ""]:
    return jnp.where(event & (2 ** _age_bits(shape) - 1) > 0, picked_in(shape, event), shape.users)


def tally(
    shape: Shape, counters: Counters, events: Integer[Array, "slots points replicas"]
) -> Counters:
    """Add a frame's events. A pick beyond "idle" marks a slot that the frame did not have."""
    return (_compare if frames_in_a_byte(shape) else _scatter)(shape, counters, events)


def _compare(
    shape: Shape, counters: Counters, events: Integer[Array, "slots points replicas"]
) -> Counters:
    bits = _age_bits(shape)
    packets = np.arange(shape.deadline_users) << bits | 1
    updates = np.arange(shape.deadline_users, shape.users)[:, None] << bits
    bins = np.append(packets, updates + np.arange(1, shape.max_age + 1)).astype(np.uint8)
    deliveries = counters.deliveries
    for slot in range(len(events)):
        deliveries += events[slot] == bins[:, None, None]
    choices = (np.arange(shape.users + 1) << bits).astype(np.uint8)[:, None, None]
    return Counters(deliveries, counters.picks + (events[:, None] - choices < 2**bits))


def _scatter(
    shape: Shape, counters: Counters, events: Integer[Array, "slots points replicas"]
) -> Counters:
    picked, outcome = picked_in(shape, events), events & (2 ** _age_bits(shape) - 1)
    age_bin = (picked - shape.deadline_users) * shape.max_age + shape.deadline_users + outcome - 1
    bin_ = jnp.where(picked < shape.deadline_users, picked, age_bin)
    slot, point, replica = jnp.indices(events.shape, jnp.int32, sparse=True)
    delivered = (outcome > 0).astype(jnp.int32)
    return Counters(
        counters.deliveries.at[bin_, point, replica].add(delivered, mode="drop"),
        counters.picks.at[slot, picked, point, replica].add(1, mode="drop"),
    )
