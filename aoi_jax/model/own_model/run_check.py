"""Watch a run for the faults of a model that is too large to be searched in full beforehand.

Compiled code cannot raise an error. So a run keeps the first faulty state that each user meets, and
the host looks at those between its calls. No other model is watched, so no other is slowed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.mdp.group import Group
from aoi_jax.model.own_model.faults import Situation, refuse_fault, steps_from
from aoi_jax.model.own_model.guard import mistake
from aoi_jax.model.pytrees import take_rows
from aoi_jax.model.system import System
from aoi_jax.model.user_models.base import innermost
from aoi_jax.model.variables import Variables

# What was about to happen in a faulty state. 0 means that the user has met none.
FRAME_START, BLOCKED_SLOT, CLEAR_SLOT = 1, 2, 3


class FirstFault(NamedTuple):
    """For each user of a group, the first state with a fault that it has met."""

    event: Int[AnyArray, "..."]
    variables: Variables


def no_fault(group: Group, variables: Variables) -> FirstFault | None:
    """Return what a run starts with. It is None if this group is not watched."""
    if group.watched_limits is None:
        return None
    zeros = np.zeros(variables["channel"].shape, np.int32)
    return FirstFault(zeros, dict.fromkeys(variables, zeros))


def _situation(group: Group, variables: Variables, event: Any) -> tuple[Situation, Array]:
    """Return one user's situation, in which the link's result is known, and its state."""
    assert group.watched_limits is not None
    channels = jnp.reshape(variables["channel"], 1)
    link_success = jnp.float32(event == CLEAR_SLOT).reshape(1)
    values = jnp.stack([variables[axis.name] for axis in group.axes])
    return Situation(group.parameters, channels, link_success, group.watched_limits), values


def watch(
    first: FirstFault | None,
    group: Group,
    variables: Variables,
    link_is_clear: Bool[AnyArray, " users"] | None = None,
) -> FirstFault | None:
    """Look at a group's state before a slot, or before a frame's start if there is no link."""
    if first is None:
        return None
    event = jnp.full_like(first.event, FRAME_START)
    if link_is_clear is not None:
        event = jnp.where(link_is_clear, jnp.int32(CLEAR_SLOT), jnp.int32(BLOCKED_SLOT))

    def has_fault(group: Group, variables: Variables, event: Array) -> Array:
        situation, values = _situation(group, variables, event)
        frame_start, slot = steps_from(group.program, situation, values, 0, jnp.float32)
        return (frame_start if link_is_clear is None else slot).has_fault()

    is_first = jax.vmap(has_fault)(group, variables, event) & (first.event == 0)
    now = FirstFault(event, variables)
    return jax.tree.map(lambda new, old: jnp.where(is_first, new, old), now, first)


def refuse_faults(system: System, faults: Sequence[FirstFault | None]) -> None:
    """Raise an `InputError` if a run has met a fault. The arrays' last axis is the users."""
    for group, first in zip(system.groups, faults, strict=False):
        if first is not None and np.any(first.event):
            place = tuple(np.argwhere(first.event)[0])
            _refuse(take_rows(group, place[-1]), take_rows(first, place))


@on_cpu_in_float64
def _refuse(group: Group, first: FirstFault) -> None:
    situation, values = _situation(group, first.variables, first.event)
    refuse_fault(group.program, situation, values, first.event == FRAME_START, jnp.float32)
    # The host rounds a little differently from the run, and has found nothing.
    text = f"in the state {values}, a number lies just outside its limits. Cap it with jnp.clip."
    raise mistake(innermost(group.program.example), "outcomes", text)
