"""What a policy sees of the state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.link import at_state
from aoi_jax.model.moves import Levels
from aoi_jax.model.system import System


class Observation(NamedTuple):
    """What a policy sees at the start of a slot."""

    age: Int[Array, " aoi"]
    queue: Int[Array, " deadline"]
    backlog: Float[Array, " deadline"]  # the virtual queue Z of each deadline user's target
    aoi_success: Float[Array, " aoi"]  # the chance that a transmission in this slot succeeds
    deadline_success: Float[Array, " deadline"]
    aoi_good: Bool[Array, " aoi"]  # the channel in the previous slot
    deadline_good: Bool[Array, " deadline"]
    slots_left: Int[Array, ""]  # in this frame, this slot included
    frame: Int[Array, ""]
    coins: Float[Array, " 2"]  # uniform in [0, 1), fresh each slot
    # The whole state, for the built-in policies that work with any source and constraint.
    levels: tuple[Levels, ...]
    backlogs: Float[Array, " constraints"]


def observe(
    system: System,
    levels: Sequence[Levels],
    backlogs: Float[Array, " constraints"],
    slots_left: Int[Array, ""],
    frame: Int[Array, ""],
    coins: Float[Array, " 2"],
) -> Observation:
    aoi, deadline = system.shape.kinds
    channels = [own["channel"] for own in levels]
    success = list(map(at_state, (group.link.success() for group in system.groups), channels))
    good = [seen > 0 for seen in channels]
    wide = tuple({name: level.astype(jnp.int32) for name, level in own.items()} for own in levels)

    def of(users: range, by_group: Sequence[Any], dtype: Any = None) -> Array:
        return jnp.asarray(system.of_users(users, by_group, dtype))

    age = of(aoi, [own.get("age") for own in wide], jnp.int32)
    queue = of(deadline, [own.get("queue") for own in wide], jnp.int32)
    links = of(aoi, success), of(deadline, success), of(aoi, good, bool), of(deadline, good, bool)
    backlog = backlogs[: len(deadline)]
    return Observation(age, queue, backlog, *links, slots_left, frame, coins, wide, backlogs)
