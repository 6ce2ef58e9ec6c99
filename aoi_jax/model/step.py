"""One slot of one rollout. Runs, traces, environments and training all go through `step`."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped, UInt32

from aoi_jax.model import transitions
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.system import System
from aoi_jax.model.transitions import Variables

ByGroup = Sequence[UInt32[AnyArray, "..."]]  # a draw for each user of each group


class State(NamedTuple):
    # For each group: the levels of its source's axes, and `channel`, the state last seen.
    variables: tuple[Variables, ...]
    # For each constraint: the virtual queues Z, in the constraint's units.
    backlogs: tuple[Float[AnyArray, "..."], ...]
    # What happened in the last slot.
    picked: Bool[AnyArray, "*batch users"]
    delivered: Bool[AnyArray, "*batch users"]


class Draws(NamedTuple):
    """What chance decides in one slot, or at a run's start."""

    links: ByGroup
    sources: ByGroup


class FrameDraws(NamedTuple):
    """What chance decides at a frame's start."""

    sources: ByGroup
    length: UInt32[Array, ""]


def take_users(users: Sequence[int], array: Shaped[AnyArray, "*batch all"]) -> AnyArray:
    """Some users' entries, in rising order. A slice is quicker than a gather."""
    if not users or users[-1] - users[0] == len(users) - 1:
        return array[..., users[0] : users[-1] + 1] if users else array[..., :0]
    return array[..., np.array(users)]


def select(condition: Bool[Array, ""], if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def step(system: System, state: State, picked: Bool[Array, " users"], draws: Draws) -> State:
    """The state one slot later. Those picked must have something to send."""
    variables, received = [], []
    for group, before, for_link, for_source in zip(
        system.groups, state.variables, *draws, strict=True
    ):
        # Every link moves on, whether it is used or not.
        success, channel = group.link.step(before["channel"], for_link)
        received.append(take_users(group.users, picked) & success)
        axes = system.shape.stacked_axes(group.users)
        after = group.source.advance(before, axes, received[-1], for_source)
        variables.append(after | {"channel": channel})
    delivered = system.gather_users(range(system.shape.users), received)
    backlogs = step_backlogs(system, state.backlogs, picked, delivered)
    return State(tuple(variables), backlogs, picked, delivered)


def step_backlogs(
    system: System,
    backlogs: Sequence[Float[Array, "..."]],
    picked: Bool[Array, " users"],
    delivered: Bool[Array, " users"],
) -> tuple[Float[Array, "..."], ...]:
    """The virtual queues one slot later."""
    after = []
    for constraint, backlog in zip(system.constraints, backlogs, strict=True):
        tried, served = (take_users(constraint.users, flags) for flags in (picked, delivered))
        after.append(constraint.advance(backlog, tried, served) if constraint.users else backlog)
    return tuple(after)


def start_frame(system: System, state: State, draws: FrameDraws) -> tuple[State, Int[Array, ""]]:
    """The state in a frame's first slot, with its queues refilled, and the frame's length."""
    variables, shape = [], system.shape
    for group, before, draw in zip(system.groups, state.variables, draws.sources, strict=True):
        axes = shape.stacked_axes(group.users)
        variables.append(transitions.apply(group.source.at_frame_start(), before, axes, draw))
    is_random = shape.random_length
    length = system.length.sample(draws.length) if is_random else jnp.int32(shape.frame_length)
    return state._replace(variables=tuple(variables)), length


def count_down(
    system: System, state: State, slots_left: Int[Array, ""], draws: FrameDraws
) -> tuple[State, Int[Array, ""]]:
    """After a `step`, start a new frame if this one is over. It serves callers that go by slots."""
    return select(slots_left == 1, start_frame(system, state, draws), (state, slots_left - 1))


def first_state(system: System, draws: Draws, dtype: type = float) -> State:
    """The state before a run's first frame. The draws may lead with the axes of a batch."""
    variables, batch = [], draws.links[0].shape[:-1]
    for group, for_link, for_source in zip(system.groups, *draws, strict=True):
        axes = system.shape.stacked_axes(group.users)
        first = {name: np.full(for_link.shape, axis.first, np.int32) for name, axis in axes.items()}
        first = transitions.apply(group.source.at_run_start(), first, axes, for_source)
        variables.append(first | {"channel": group.link.first_state(for_link)})
    empty = tuple(np.zeros((*batch, len(limit.users)), dtype) for limit in system.constraints)
    nobody = np.zeros((*batch, system.shape.users), bool)
    return State(tuple(variables), empty, nobody, nobody)
