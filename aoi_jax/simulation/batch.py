"""A batch of rollouts, points by replicas, and the pieces of a frame that drivers arrange."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt, UInt64

from aoi_jax.model.actions import is_picked
from aoi_jax.model.chance import AnyArray
from aoi_jax.model.observation import Observation, observe
from aoi_jax.model.step import Draws, State, start_frame, step, step_backlogs
from aoi_jax.model.system import System
from aoi_jax.scheduling.scheduler import Scheduler
from aoi_jax.simulation import draws, packing
from aoi_jax.simulation.counters import Counters, EventFormat

Event = UInt[Array, ""]


class Inputs(NamedTuple):
    """What stays the same during a run. `keys` leads with replicas, the rest with points."""

    schedulers: PyTree  # their arrays
    systems: System
    keys: draws.Words


class Carry(NamedTuple):
    """What a run carries from frame to frame. Virtual queues are exact here, in float64."""

    state: State
    backlog_sums: tuple[Float[AnyArray, "points replicas users"], ...]
    arrivals: Int[AnyArray, "points replicas deadline"]
    counters: Counters
    memory: PyTree
    shared: PyTree


class Point(NamedTuple):
    scheduler: PyTree  # its arrays
    exact: System
    narrow: System  # for use within a frame; see `packing.narrow_system`


class Clock(NamedTuple):
    frame: Int[Array, ""]
    slot: UInt[Array, ""]  # from 0. An unsigned index needs no check for being negative.


def points_of(inputs: Inputs) -> Point:
    return Point(inputs.schedulers, inputs.systems, jax.vmap(packing.narrow_system)(inputs.systems))


def each_rollout(
    function: Callable[..., Any], points: PyTree, by_replica: PyTree, *by_rollout: PyTree
) -> PyTree:
    """Map `function(point, by_replica, *by_rollout)` over points and replicas."""
    rollouts = (0,) * len(by_rollout)
    over_replicas = jax.vmap(function, (None, 0, *rollouts))
    return jax.vmap(over_replicas, (0, None, *rollouts))(points, by_replica, *by_rollout)


def cast_like(new: PyTree, old: PyTree) -> PyTree:
    """A loop must keep its types, and a policy need not mind whether it got 32 or 64 bits."""

    def cast(new: Array, old: Array) -> Array:
        fits = np.can_cast(jnp.result_type(new), old.dtype, "same_kind")
        return jnp.asarray(new, old.dtype) if fits else new

    return jax.tree.map(cast, new, old)


def _select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def if_happened(system: System, event: Event, after: PyTree, before: PyTree) -> PyTree:
    """A frame shorter than the longest runs on through slots that change nothing."""
    if not system.shape.random_length:
        return after
    return _select(EventFormat.of(system).happened(event), after, before)


def _refill(
    frame: Int[Array, ""], point: Point, keys: draws.Words, state: State
) -> tuple[State, Observation]:
    system, length = point.narrow, jnp.int32(point.narrow.shape.frame_length)
    state = start_frame(system, state, draws.on_request(system, keys, frame, draws.FRAME_START))
    if system.shape.random_length:
        length = system.length.sample(draws.blocks(keys, frame, draws.LENGTH)[0].astype(jnp.uint32))
    units = zip(state.backlogs, point.exact.constraints, strict=True)
    backlogs = [own / constraint.unit for own, constraint in units]
    coins = draws.coins(draws.blocks(keys, frame, draws.FRAME_COINS)[0])
    return state, observe(system, state.levels, jnp.concatenate(backlogs), length, frame, coins)


def begin_frame(
    static: Scheduler, points: Point, keys: draws.Words, carry: Carry, frame: Int[Array, ""]
) -> tuple[Carry, Int[Array, "points replicas"]]:
    """Start a frame for the sources and the schedulers. Also gives each rollout's frame length."""
    state, seen = each_rollout(functools.partial(_refill, frame), points, keys, carry.state)
    schedulers = eqx.combine(points.scheduler, static)
    memory, shared = schedulers.start_frames(points.exact, seen, carry.memory, carry.shared)
    memory, arrivals = cast_like(memory, carry.memory), carry.arrivals + seen.queue
    carry = carry._replace(state=state, arrivals=arrivals, memory=memory, shared=shared)
    return carry, seen.slots_left


def advance(
    point: Point, keys: draws.Words, clock: Clock, ranks: Array, state: State, picked: Array
) -> tuple[State, Event]:
    """The model's `step`, and the event that it leaves."""
    system = point.narrow
    for_sources = draws.on_request(system, keys, clock.frame, draws.SOURCE + clock.slot)
    own_draws = list(map(Draws, packing.unpack_ranks(system, ranks), for_sources))
    after, delivered = step(system, state, picked, own_draws)
    event = EventFormat.of(system).event(state, after, picked, delivered)
    return if_happened(system, event, after, state), event


def decide(
    static: Scheduler,
    shared: PyTree,
    point: Point,
    clock: Clock,
    coin_block: UInt64[Array, ""],
    state: State,
    length: Int[Array, ""],
    memory: PyTree,
) -> tuple[Int[Array, ""], PyTree]:
    """Ask the scheduler for its pick. It sees float32 copies of the virtual queues."""
    system, shape = point.narrow, point.narrow.shape
    frame_length = length if shape.random_length else shape.frame_length
    slots_left, coins = frame_length - clock.slot.astype(jnp.int32), draws.coins(coin_block)
    units = zip(state.backlogs, point.exact.constraints, strict=True)
    backlogs = jnp.concatenate([own * (1 / limit.unit).astype(jnp.float32) for own, limit in units])
    seen = observe(system, state.levels, backlogs, jnp.maximum(slots_left, 1), clock.frame, coins)
    picked, after = eqx.combine(point.scheduler, static).pick(system, seen, memory, shared)
    chosen, absent = (picked, cast_like(after, memory)), (shape.users + 1, memory)
    return _select(slots_left > 0, chosen, absent) if shape.random_length else chosen


def replay(
    system: System, _: None, totals: tuple[Sequence[Array], Sequence[Array]], event: Event
) -> Any:
    """One slot of the exact virtual queues and their sums, from the slot's event."""
    (backlogs, sums), events = totals, EventFormat.of(system)
    attempted = [is_picked(group.users, events.picked(event)) for group in system.groups]
    delivered = [is_picked(group.users, events.receiver(event)) for group in system.groups]
    sums = jax.tree.map(jnp.add, sums, backlogs)
    after = step_backlogs(system, backlogs, attempted, delivered), sums
    return if_happened(system, event, after, totals)
