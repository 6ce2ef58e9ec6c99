"""Replay measured channels in a rollout, in place of sampling their fitted chains.

Each user with a trace starts at a random place of its own, moves on by one slot at a time, and
goes round at the end. The state that the scheduler sees is the fitted chain's at that place.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Int8, UInt32

from aoi_jax.config.schema.channels import Channel, TraceChannel
from aoi_jax.config.traces.fitting import Trace
from aoi_jax.model.arrays import AnyArray, array_library
from aoi_jax.model.shape import Shape

Places = Int[AnyArray, "*batch users"]  # Each is the slot whose state is seen.


def trace_of(channel: Channel) -> Trace | None:
    return channel.measured if isinstance(channel, TraceChannel) else None


class Replay(NamedTuple):
    """The traces of one group of users. Those users who have none get values that nothing uses."""

    states: Int8[np.ndarray, " slots"]  # Those of all distinct traces, one after the other.
    has_trace: Bool[np.ndarray, " users"]
    first_slot: Int[np.ndarray, " users"]  # Where the user's trace begins in `states`.
    length: Int[np.ndarray, " users"]
    success_state: Int[np.ndarray, " users"]

    @classmethod
    def of(cls, shape: Shape, users: Sequence[int]) -> Self | None:
        """Return the replay of some users, or None if none of them has a trace."""
        by_user = [shape.members[user].trace for user in users]
        distinct = list(dict.fromkeys(filter(None, by_user)))
        if not distinct:
            return None
        lengths = np.array([len(trace.states) for trace in distinct], np.int32)
        success_states = np.array([trace.success_state for trace in distinct], np.int32)
        number = np.array([distinct.index(trace) if trace else 0 for trace in by_user])
        return cls(
            states=np.concatenate([trace.states for trace in distinct]),
            has_trace=np.array([trace is not None for trace in by_user]),
            first_slot=(lengths.cumsum(dtype=np.int32) - lengths)[number],
            length=lengths[number],
            success_state=success_states[number],
        )

    def first_places(self, draw: UInt32[AnyArray, "*batch users"]) -> Places:
        return draw.astype(np.int32) % self.length

    def state_at(self, places: Places) -> Int[AnyArray, "*batch users"]:
        """On the host, this stays in NumPy."""
        states = array_library(places).asarray(self.states)
        return states[self.first_slot + places].astype(np.int32)

    def or_sampled(self, replayed: AnyArray, sampled: AnyArray) -> AnyArray:
        """Take the first array's entries for the users with a trace, and the second's otherwise."""
        if self.has_trace.all():
            return replayed
        return array_library(replayed).where(self.has_trace, replayed, sampled)

    def step(
        self, places: Places, seen: Int[Array, " users"], sees_current: bool
    ) -> tuple[Bool[Array, " users"], Int[AnyArray, " users"], Places]:
        """Return whether a transmission would succeed, the state seen next, and the next places."""
        next_places = jnp.where(places + 1 == self.length, 0, places + 1)
        next_state = self.state_at(next_places)
        state_of_this_slot = seen if sees_current else next_state
        return jnp.equal(state_of_this_slot, self.success_state), next_state, next_places
