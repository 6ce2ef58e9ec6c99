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

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.conflicts import collisions
from aoi_jax.model.mdp.source import ModelSource, Signals
from aoi_jax.model.own_model.run_check import FirstFault, no_fault, watch
from aoi_jax.model.replay import Places, Replay
from aoi_jax.model.sampling import as_fraction
from aoi_jax.model.signals import usage_of
from aoi_jax.model.system import Group, System, as_float32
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
        actions: With user models, each user's action in the previous slot, where 0 is idling.
        signals: With user models, each user's signals in the previous slot.
        collided: Under random access, whose transmission in the previous slot collided.
        places: For each group that has a measured channel, where its users are in their traces.
        faults: For each group of user models that is watched, the first faults that it has met.
    """

    variables: tuple[Variables, ...]
    backlogs: tuple[Float[AnyArray, "..."], ...]
    picked: Bool[AnyArray, "*batch users"]
    delivered: Bool[AnyArray, "*batch users"]
    actions: Int[AnyArray, "*batch users"] | None = None
    signals: Signals | None = None
    collided: Bool[AnyArray, "*batch users"] | None = None
    places: tuple[Places | None, ...] = ()
    faults: tuple[FirstFault | None, ...] = ()


class Draws(NamedTuple):
    """The random numbers for one slot, or for the start of a run."""

    links: DrawsByGroup
    sources: DrawsByGroup
    decoding: DrawsByGroup = ()  # Only user models need these.


class FrameDraws(NamedTuple):
    """The random numbers for the start of a frame."""

    sources: DrawsByGroup
    length: UInt32[Array, ""]


def first_state(system: System, draws: Draws, dtype: type = float) -> State:
    """Return the state before a run's first frame, with empty virtual queues of type `dtype`.

    The draws may have leading axes for a batch of runs, and the state then has them too.
    """
    variables = []
    places: list[Places | None] = []
    for group, link_draw, source_draw in zip(
        system.groups, draws.links, draws.sources, strict=True
    ):
        first = group.source.first_variables(system.shape.stacked_axes(group.users), source_draw)
        channel_state, group_places = group.link.first_state(link_draw), None
        if replay := Replay.of(system.shape, group.users):
            group_places = replay.first_places(link_draw)
            channel_state = replay.or_sampled(replay.state_at(group_places), channel_state)
        variables.append(first | {"channel": channel_state})
        places.append(group_places)
    batch = draws.links[0].shape[:-1]
    backlogs = tuple(
        np.zeros((*batch, len(constraint.users)), dtype) for constraint in system.constraints
    )
    nobody = np.zeros((*batch, system.shape.users), bool)
    state = State(tuple(variables), backlogs, nobody, nobody, places=tuple(places))
    if system.shape.random_access:
        state = state._replace(collided=nobody)
    if system.shape.has_models:
        zeros = nobody.astype(np.float32)
        state = state._replace(actions=nobody.astype(np.int32), signals=Signals(*[zeros] * 4))
        sources = [group.source for group in system.groups]
        return state._replace(faults=tuple(map(no_fault, sources, variables)))
    return state


def start_frame(system: System, state: State, draws: FrameDraws) -> tuple[State, Int[Array, ""]]:
    """Return the state in a frame's first slot, with its queues refilled, and its length."""
    shape = system.shape
    variables = []
    for group, before, draw in zip(system.groups, state.variables, draws.sources, strict=True):
        axes = shape.stacked_axes(group.users)
        variables.append(group.source.start_frame(before, axes, draw))
    if shape.random_length:
        length = system.length.sample(draws.length)
    else:
        length = jnp.int32(shape.frame_length)
    sources = [group.source for group in system.groups]
    faults = tuple(map(watch, state.faults, sources, state.variables))
    return state._replace(variables=tuple(variables), faults=faults), length


def step(system: System, state: State, picked: Shaped[Array, " users"], draws: Draws) -> State:
    """Return the state one slot later. Every user who is picked must have something to send.

    `picked` is a mask. With user models it can also hold each user's action, where 0 is idling.
    """
    collided = collisions(system.shape, picked != 0) if system.shape.random_access else None
    # Every channel changes state, whether its user transmits or not.
    links = [
        _step_link(system, group, variables["channel"], places, draw, collided)
        for group, variables, places, draw in zip(
            system.groups, state.variables, state.places, draws.links, strict=True
        )
    ]
    step_users = _step_models if system.shape.has_models else _step_sources
    after = step_users(system, state, picked, links, draws)
    return after._replace(
        backlogs=step_backlogs(system, state.backlogs, after),
        collided=collided,
        places=tuple(link.places for link in links),
    )


class _LinkStep(NamedTuple):
    """What a slot does to the links of one group."""

    would_succeed: Bool[AnyArray, " group"]
    channel_state: Int[AnyArray, " group"]  # The one that is seen next.
    places: Places | None
    collided: Bool[AnyArray, " group"] | None


def _step_link(
    system: System,
    group: Group,
    seen: Int[Array, " group"],
    places: Places | None,
    draw: UInt32[AnyArray, " group"],
    collided: Bool[Array, " users"] | None,
) -> _LinkStep:
    would_succeed: AnyArray
    channel_state: AnyArray
    would_succeed, channel_state = group.link.step(seen, draw)
    if replay := Replay.of(system.shape, group.users):
        assert places is not None
        success, state, places = replay.step(places, seen, system.knowledge == "current")
        would_succeed = replay.or_sampled(success, would_succeed)
        channel_state = replay.or_sampled(state, channel_state)
    if collided is None:
        return _LinkStep(would_succeed, channel_state, places, None)
    in_collision = take_users(group.users, collided)
    return _LinkStep(would_succeed & ~in_collision, channel_state, places, in_collision)


def _step_sources(
    system: System,
    state: State,
    picked: Bool[Array, " users"],
    links: Sequence[_LinkStep],
    draws: Draws,
) -> State:
    variables = []
    delivered_by_group = []
    for group, before, link, draw in zip(
        system.groups, state.variables, links, draws.sources, strict=True
    ):
        group_delivered = take_users(group.users, picked) & link.would_succeed
        axes = system.shape.stacked_axes(group.users)
        after = group.source.advance(before, axes, group_delivered, draw)
        variables.append(after | {"channel": link.channel_state})
        delivered_by_group.append(group_delivered)
    delivered = system.gather_users(range(system.shape.users), delivered_by_group)
    return State(tuple(variables), state.backlogs, picked, delivered)


def _step_models(
    system: System,
    state: State,
    picked: Shaped[Array, " users"],
    links: Sequence[_LinkStep],
    draws: Draws,
) -> State:
    groups_32 = as_float32(system).groups
    groups = zip(
        groups_32,
        state.variables,
        links,
        draws.sources,
        draws.decoding,
        strict=True,
    )
    variables, *by_group = zip(
        *(_step_group(system, picked, *arguments) for arguments in groups), strict=True
    )
    everyone = range(system.shape.users)
    actions, delivered, signals = (
        jax.tree.map(lambda *arrays: system.gather_users(everyone, arrays), *results)
        for results in by_group
    )
    sources = [group.source for group in groups_32]
    are_clear = [link.would_succeed for link in links]
    faults = tuple(map(watch, state.faults, sources, state.variables, are_clear))
    return State(variables, state.backlogs, actions > 0, delivered, actions, signals, faults=faults)


def _step_group(
    system: System,
    picked: Shaped[Array, " users"],
    group: Group,
    before: Variables,
    link: _LinkStep,
    source_draw: UInt32[Array, " group"],
    decoding_draw: UInt32[Array, " group"],
) -> tuple[Variables, Int[Array, " group"], Bool[Array, " group"], Signals]:
    """Return a group's next variables, and its actions, deliveries and signals in this slot."""
    source = group.source
    assert isinstance(source, ModelSource)
    actions = take_users(group.users, picked)
    if actions.dtype == bool:
        actions = jnp.where(actions, source.first_allowed(before), 0)
    delivered = (actions > 0) & link.would_succeed
    if not source.program.always_decodes:
        delivered &= as_fraction(decoding_draw) < source.decoding(before, actions)
    after = source.after_slot(before, actions, delivered, source_draw)
    after |= {"channel": link.channel_state}
    if link.collided is not None and system.knowledge == "ack" and "belief" in after:
        # A collision says nothing of the channel, so the belief changes as in an idle slot.
        if_idle = source.after_slot(before, 0 * actions, jnp.zeros_like(delivered), source_draw)
        after["belief"] = jnp.where(link.collided, if_idle["belief"], after["belief"])
    return after, actions, delivered, source.signals(before, actions, delivered)


def step_backlogs(
    system: System, backlogs: Sequence[Float[Array, "..."]], after: State
) -> tuple[Float[Array, "..."], ...]:
    """Return each constraint's virtual queues one slot later. `after` says what the slot did."""
    next_backlogs = []
    for constraint, backlog in zip(system.constraints, backlogs, strict=True):
        if constraint.users and after.signals is not None:
            backlog = constraint.advance_by(backlog, usage_of(system, constraint, after.signals))
        elif constraint.users:
            attempts = take_users(constraint.users, after.picked)
            deliveries = take_users(constraint.users, after.delivered)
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
