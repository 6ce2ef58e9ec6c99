"""The state space as a dense array: an axis for each channel with memory, each
queue and each age."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aoi_jax import limits
from aoi_jax.model.dynamics import Observation, over_users
from aoi_jax.model.system import AnyArray, Shape, System


class Grid(NamedTuple):
    """Axes run: channels (bad, good), queues, ages; within each, users in their pick order.

    A queue is indexed by its length, or by its slack: the slots left less the packets left, floored
    at 0. Queues longer than the slots left are all alike, and a queue loses at most a packet a
    slot, so slack covers the reachable (slot, queue) pairs in 6 values where the paper's queue has
    16.
    """

    shape: Shape
    by_slack: tuple[bool, ...]

    @classmethod
    def full(cls, shape: Shape) -> Self:
        return cls(shape, (False,) * shape.deadline_users)

    @classmethod
    def reachable(cls, shape: Shape) -> Self:
        counts = zip(shape.fewest_packets, shape.most_packets, strict=True)
        return cls(shape, tuple(shape.frame_length - fewest < most for fewest, most in counts))

    @property
    def memory(self) -> tuple[bool, ...]:
        return self.shape.deadline_memory + self.shape.aoi_memory

    @property
    def channel_count(self) -> int:
        return sum(self.memory)

    @property
    def queue_sizes(self) -> tuple[int, ...]:
        shape = self.shape
        users = zip(self.by_slack, shape.fewest_packets, shape.most_packets, strict=True)
        return tuple(
            1 + (shape.frame_length - fewest if slack else most) for slack, fewest, most in users
        )

    @property
    def sizes(self) -> tuple[int, ...]:
        return (
            (2,) * self.channel_count
            + self.queue_sizes
            + (self.shape.max_age,) * self.shape.aoi_users
        )

    @property
    def start_sizes(self) -> tuple[int, ...]:
        """Between frames only channels and ages matter, so the queue axes have length 1."""
        queues = range(self.channel_count, self.channel_count + self.shape.deadline_users)
        return tuple(1 if axis in queues else size for axis, size in enumerate(self.sizes))

    @property
    def states(self) -> int:
        return math.prod(self.sizes)

    def channel_axis(self, user: int) -> int | None:
        return sum(self.memory[:user]) if self.memory[user] else None

    def level_axis(self, user: int) -> int:
        """The axis of a user's queue or age."""
        return self.channel_count + user

    def along(self, axis: int) -> Int[np.ndarray, "..."]:
        """The index on one axis, shaped to broadcast against (*sizes, batch)."""
        return np.arange(self.sizes[axis]).reshape(-1, *[1] * (len(self.sizes) - axis))

    def queue_index(
        self, user: int, queue: Int[AnyArray, "..."], slots_left: Int[AnyArray, ""]
    ) -> Int[Array, "..."]:
        return jnp.maximum(slots_left - queue, 0) if self.by_slack[user] else jnp.asarray(queue)

    def flat_index(self, seen: Observation) -> Int[Array, ""]:
        """Where a rollout is in a flattened (slots left - 1, *sizes) array."""
        shape = self.shape
        strides = np.array(
            [math.prod(self.sizes[axis + 1 :]) for axis in range(len(self.sizes))], np.int32
        )
        channel_strides = np.zeros(shape.users, np.int32)
        channel_strides[list(self.memory)] = strides[: self.channel_count]
        levels = strides[self.channel_count :]
        first_aoi = shape.deadline_users
        slack = jnp.maximum(seen.slots_left - seen.queue, 0)
        queue = jnp.where(np.array(self.by_slack, bool), slack, seen.queue)
        return (seen.slots_left - 1) * self.states + over_users(
            "sum",
            queue * levels[:first_aoi] + seen.deadline_good * channel_strides[:first_aoi],
            (seen.age - 1) * levels[first_aoi:] + seen.aoi_good * channel_strides[first_aoi:],
        )

    def channel_law(self, system: System) -> Float[AnyArray, "..."]:
        """The stationary law of all channels, shaped to broadcast against (*sizes, batch)."""
        good = [*system.deadline_channels.stationary(), *system.aoi_channels.stationary()]
        law = np.ones((1,) * (len(self.sizes) + 1))
        for user in range(self.shape.users):
            if (axis := self.channel_axis(user)) is not None:
                law = law * (
                    self.along(axis) * good[user] + (1 - self.along(axis)) * (1 - good[user])
                )
        return law

    @property
    def within_limits(self) -> bool:
        return (
            self.shape.users <= limits.DP_USERS
            and self.states * self.shape.frame_length <= limits.STATES
        )
