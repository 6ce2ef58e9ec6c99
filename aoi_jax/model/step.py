"""The state of one run, and how a slot changes it.

Simulations, traces, environments and training all go through `step`. In outline, a run is:

    state = first_state(system, draws)
    for each frame:
        state, length = start_frame(system, state, draws)
        for each of the `length` slots:
            seen = observe(...)          # observation.py
            picked = select_users(...)   # actions.py, from the priorities that a policy gives
            state = step(system, state, picked, draws)

These functions change nothing in place, and get their random numbers (*draws*) as arguments, which
is what JAX needs in order to compile them.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped, UInt32

from aoi_jax.model import transitions
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.system import System
from aoi_jax.model.transitions import Variables

# For each group, this has an array with a draw for each user.
DrawsByGroup = Sequence[UInt32[AnyArray, "..."]]


class State(NamedTuple):
    """The state of all users at the start of a slot.

    Attributes:
        variables: For each group of users, the state variables of its source by name, and under
            "channel" the channel state that the scheduler sees.
        backlogs: For each constraint, its users' virtual queues, as the whole numbers `Z * unit`.
        picked: Who transmitted in the previous slot.
        delivered: Who transmitted successfully in the previous slot.
    """

    variables: tuple[Variables, ...]
    backlogs: tuple[Float[AnyArray, "..."], ...]
    picked: Bool[AnyArray, "*batch users"]
    delivered: Bool[AnyArray, "*batch users"]


class Draws(NamedTuple):
    """The random numbers for one slot, or for the start of a run."""

    links: DrawsByGroup
    sources: DrawsByGroup


class FrameDraws(NamedTuple):
    """The random numbers for the start of a frame."""

    sources: DrawsByGroup
    length: UInt32[Array, ""]


def first_state(system: System, draws: Draws, dtype: type = float) -> State:
    """Return the state before a run's first frame, with empty virtual queues of type `dtype`.

    The draws may have leading axes for a batch of runs, and the state then has them too.
    """
    variables = []
    for group, link_draw, source_draw in zip(system.groups, *draws, strict=True):
        axes = system.shape.stacked_axes(group.users)
        first = {
            name: np.full(link_draw.shape, axis.first, np.int32) for name, axis in axes.items()
        }
        first = transitions.apply(group.source.at_run_start(), first, axes, source_draw)
        variables.append(first | {"channel": group.link.first_state(link_draw)})
    batch = draws.links[0].shape[:-1]
    backlogs = tuple(
        np.zeros((*batch, len(constraint.users)), dtype) for constraint in system.constraints
    )
    nobody = np.zeros((*batch, system.shape.users), bool)
    return State(tuple(variables), backlogs, picked=nobody, delivered=nobody)


def start_frame(system: System, state: State, draws: FrameDraws) -> tuple[State, Int[Array, ""]]:
    """Return the state in a frame's first slot, with its queues refilled, and its length."""
    shape = system.shape
    variables = []
    for group, before, draw in zip(system.groups, state.variables, draws.sources, strict=True):
        axes = shape.stacked_axes(group.users)
        variables.append(transitions.apply(group.source.at_frame_start(), before, axes, draw))
    if shape.random_length:
        length = system.length.sample(draws.length)
    else:
        length = jnp.int32(shape.frame_length)
    return state._replace(variables=tuple(variables)), length


def step(system: System, state: State, picked: Bool[Array, " users"], draws: Draws) -> State:
    """Return the state one slot later. Every user who is picked must have something to send."""
    variables = []
    delivered_by_group = []
    for group, before, link_draw, source_draw in zip(
        system.groups, state.variables, *draws, strict=True
    ):
        # Every channel changes state, whether its user transmits or not.
        would_succeed, channel_state = group.link.step(before["channel"], link_draw)
        group_delivered = take_users(group.users, picked) & would_succeed
        axes = system.shape.stacked_axes(group.users)
        after = group.source.advance(before, axes, group_delivered, source_draw)
        variables.append(after | {"channel": channel_state})
        delivered_by_group.append(group_delivered)
    delivered = system.gather_users(range(system.shape.users), delivered_by_group)
    backlogs = step_backlogs(system, state.backlogs, picked, delivered)
    return State(tuple(variables), backlogs, picked, delivered)


def step_backlogs(
    system: System,
    backlogs: Sequence[Float[Array, "..."]],
    picked: Bool[Array, " users"],
    delivered: Bool[Array, " users"],
) -> tuple[Float[Array, "..."], ...]:
    """Return each constraint's virtual queues one slot later."""
    next_backlogs = []
    for constraint, backlog in zip(system.constraints, backlogs, strict=True):
        attempts = take_users(constraint.users, picked)
        deliveries = take_users(constraint.users, delivered)
        if constraint.users:
            backlog = constraint.advance(backlog, attempts, deliveries)
        next_backlogs.append(backlog)
    return tuple(next_backlogs)


def count_down(
    system: System, state: State, slots_left: Int[Array, ""], draws: FrameDraws
) -> tuple[State, Int[Array, ""]]:
    """Count off the slot that `step` has just run, and start a new frame if that was the last.

    This is for callers that loop over slots and not over frames. `slots_left` includes the slot
    that has just run. The result is the state and the slots left for the next one.
    """
    return select(slots_left == 1, start_frame(system, state, draws), (state, slots_left - 1))


def take_users(users: Sequence[int], array: Shaped[AnyArray, "*batch all"]) -> AnyArray:
    """Return `array[..., users]`, for users in increasing order.

    Consecutive users are taken with a slice, which is quicker than indexing with an array.
    """
    if not users:
        return array[..., :0]
    if users[-1] - users[0] == len(users) - 1:
        return array[..., users[0] : users[-1] + 1]
    return array[..., np.array(users)]


def select(condition: Bool[Array, ""], if_true: PyTree, if_false: PyTree) -> PyTree:
    """Apply `where` to each array of two nested tuples, since compiled code cannot use `if`."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)
