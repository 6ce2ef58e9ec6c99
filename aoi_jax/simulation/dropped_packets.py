"""The packets that expire in one slot, as traces and environments of user models report them.

The signal `drops` of a deadline user or a flow is its arrivals less its deliveries. That has the
right mean, and shows a policy what a delivery gains, but it is not what happens in the slot.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.step import State, take_users
from aoi_jax.model.system import System
from aoi_jax.model.transitions import Variables
from aoi_jax.model.user_models.flow import Flow
from aoi_jax.model.user_models.frame_packets import FramePackets
from aoi_jax.model.user_models.wrapper import innermost


def _earlier_packets(flow: Flow, variables: Variables) -> Int[Array, " users"]:
    """Count the packets that a flow holds from before this slot."""
    return flow.held_packets(variables) - flow.just_arrived(variables)


def dropped_packets(
    system: System, before: State, after: State, frame_ends: Bool[Array, ""]
) -> Float[Array, " users"]:
    """Return each user's drops in the slot between two states."""
    assert after.signals is not None
    by_group = []
    for group, old, new in zip(system.groups, before.variables, after.variables, strict=True):
        source: Any = group.source
        model = innermost(source.program.example)
        drops = take_users(group.users, after.signals.drops)
        if isinstance(model, Flow):
            drops = drops - (_earlier_packets(model, new) - _earlier_packets(model, old))
        elif isinstance(model, FramePackets):
            drops = frame_ends * (old["queue"] - take_users(group.users, after.delivered))
        by_group.append(drops.astype(jnp.float32))
    return system.gather_users(range(system.shape.users), by_group)
