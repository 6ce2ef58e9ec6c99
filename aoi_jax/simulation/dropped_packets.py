"""The packets that expire in one slot, as traces and environments report them.

The signal `drops` of a deadline user or a flow is its arrivals less its deliveries. That has the
right mean, and shows a policy what a delivery gains, but it is not what happens in the slot.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from aoi_jax.model.step import State, slot_signal, take_users
from aoi_jax.model.system import System


def dropped_packets(
    system: System, before: State, after: State, frame_ends: Bool[Array, ""]
) -> Float[Array, " users"]:
    """Return each user's drops in the slot between two states."""
    by_group = []
    for group, old, new in zip(system.groups, before.variables, after.variables, strict=True):
        if group.structure.frame_packets:
            drops = frame_ends * (old["queue"] - take_users(group.users, after.delivered))
        else:
            newly_carried = group.view(new).get("carried", 0) - group.view(old).get("carried", 0)
            drops = slot_signal(system, "drops", group.users, before, after) - 1.0 * newly_carried
        by_group.append(drops.astype(jnp.float32))
    return system.gather_users(range(system.shape.users), by_group)
