"""What a policy sees of the state."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.constraints import Budget, Target
from aoi_jax.model.link import at_state
from aoi_jax.model.system import System
from aoi_jax.model.transitions import Variables


class Observation(NamedTuple):
    """What a policy sees at the start of a slot."""

    age: Int[Array, " aoi"]
    queue: Int[Array, " deadline"]
    backlog: Float[Array, " deadline"]  # the virtual queue Z of each deadline user's target
    aoi_success: Float[Array, " aoi"]  # the chance that a transmission in this slot succeeds
    deadline_success: Float[Array, " deadline"]
    aoi_good: Bool[Array, " aoi"]  # whether the channel's state, as seen, is above 0
    deadline_good: Bool[Array, " deadline"]
    slots_left: Int[Array, ""]  # in this frame, this slot included
    frame: Int[Array, ""]
    coins: Float[Array, " 2"]  # uniform in [0, 1), fresh each slot
    # The whole state, for the built-in policies that work with any source and constraint.
    variables: tuple[Variables, ...]
    backlogs: Float[Array, " constraints"]
    # Beyond the basic model. A virtual queue that a user lacks is 0.
    aoi_state: Int[Array, " aoi"]  # of the channel, as seen
    deadline_state: Int[Array, " deadline"]
    has_update: Bool[Array, " aoi"]
    waited: Int[Array, " aoi"]  # the slots since the held update arrived
    aoi_backlog: Float[Array, " aoi"]  # of a target
    aoi_overspent: Float[Array, " aoi"]  # the virtual queue of a budget
    deadline_overspent: Float[Array, " deadline"]
    # Of the last slot.
    aoi_picked: Bool[Array, " aoi"] | None = None
    aoi_delivered: Bool[Array, " aoi"] | None = None
    deadline_picked: Bool[Array, " deadline"] | None = None
    deadline_delivered: Bool[Array, " deadline"] | None = None

    def after(
        self, picked: Bool[Array, " users"], delivered: Bool[Array, " users"]
    ) -> "Observation":
        split = len(self.queue)
        return self._replace(
            aoi_picked=picked[split:],
            aoi_delivered=delivered[split:],
            deadline_picked=picked[:split],
            deadline_delivered=delivered[:split],
        )


def observe(
    system: System,
    variables: Sequence[Variables],
    backlogs: Float[Array, " constraints"],
    slots_left: Int[Array, ""],
    frame: Int[Array, ""],
    coins: Float[Array, " 2"],
) -> Observation:
    aoi, deadline = system.shape.users_by_kind
    channels = [own["channel"] for own in variables]
    success = list(map(at_state, (group.link.success() for group in system.groups), channels))
    good = [seen > 0 for seen in channels]

    def of(users: range, by_group: Sequence[Any], dtype: Any = None) -> Array:
        return jnp.asarray(system.gather_users(users, by_group, dtype))

    age = of(aoi, [group.get("age") for group in variables], jnp.int32)
    queue = of(deadline, [group.get("queue") for group in variables], jnp.int32)
    links = of(aoi, success), of(deadline, success), of(aoi, good, bool), of(deadline, good, bool)
    basic = age, queue, backlogs[: len(deadline)], *links, slots_left, frame, coins
    updates = [
        group.get("update", np.ones(group["channel"].shape, np.int32)) for group in variables
    ]
    update = of(aoi, updates, jnp.int32)
    return Observation(
        *basic,
        variables=tuple(variables),
        backlogs=backlogs,
        aoi_state=of(aoi, channels, jnp.int32),
        deadline_state=of(deadline, channels, jnp.int32),
        has_update=update > 0,
        waited=jnp.maximum(update - 1, 0),
        aoi_backlog=system.constraint_entries(Target, aoi, backlogs, 0),
        aoi_overspent=system.constraint_entries(Budget, aoi, backlogs, 0),
        deadline_overspent=system.constraint_entries(Budget, deadline, backlogs, 0),
    )
