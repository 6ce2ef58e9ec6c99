"""Rollouts laid out for a CPU: a loop over frames around a loop over slots.

XLA makes one pass over the batch for each array that the slot loop carries, and runs a loop body of
up to eight such passes without scheduling overhead. The layout here stays within that.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from aoi_jax.model.step import State
from aoi_jax.scheduling.scheduler import Scheduler
from aoi_jax.simulation import batch, draws, packing
from aoi_jax.simulation.batch import Carry, Clock, Inputs, Point, each_rollout
from aoi_jax.simulation.counters import EventFormat

_UNROLLED_SLOTS = 32


def _computed_once(compute: Callable[[], Array], true: Array) -> Array:
    """XLA would fuse `compute` into its readers and repeat it by point. A branch stops that."""
    blank = jax.eval_shape(compute)
    return lax.cond(true, compute, lambda: jnp.zeros(blank.shape, blank.dtype))


def _run_frame(
    static: Scheduler, points: Point, keys: draws.Words, frame: Int[Array, ""], carry: Carry
) -> Carry:
    system, log = points.exact, EventFormat.of(points.exact)
    longest = system.shape.frame_length
    carry, lengths = batch.begin_frame(static, points, keys, carry, frame)
    once = (
        functools.partial(_computed_once, true=frame >= 0) if len(system.V) > 1 else operator.call
    )
    all_ranks, coin_blocks = batch.draw_frame(system, keys, frame, once)

    def unpacked(packed: Any) -> State:
        return State(packing.unpack_levels(system, packed[0]), packed[1])

    def run_slot(index: Int[Array, ""], loop: tuple[Any, ...]) -> tuple[Any, ...]:
        (packed, memory, events), clock = loop, Clock(frame, index.astype(jnp.uint32))
        this_slot = functools.partial(lax.dynamic_index_in_dim, index=clock.slot, keepdims=False)

        def decide(point: Point, by_replica: Any, ranks: Array, state: State, *own: PyTree) -> Any:
            (keys, coins), shared = by_replica, carry.shared
            picked, memory = batch.decide(static, shared, point, clock, coins, state, *own)
            return batch.advance(point, keys, clock, ranks, state, picked)[1], memory

        def move_on(
            point: Point, keys: draws.Words, ranks: Array, state: State, event: Array
        ) -> State:
            return batch.advance(point, keys, clock, ranks, state, log.picked(event))[0]

        now = this_slot(all_ranks), unpacked(packed)
        by_replica = keys, this_slot(coin_blocks)
        event, memory = each_rollout(decide, points, by_replica, *now, lengths, memory)
        # Reading the pick back from the log keeps XLA from repeating the policy in every pass.
        events = lax.dynamic_update_index_in_dim(events, event, clock.slot, 0)
        events = lax.optimization_barrier(events)
        state = each_rollout(move_on, points, keys, *now, this_slot(events))
        return (packing.pack_levels(system, state.levels), state.backlogs), memory, events

    rough = tuple(own.astype(jnp.float32) for own in carry.state.backlogs)
    packed = packing.pack_levels(system, carry.state.levels), rough
    events = jnp.zeros((longest, *lengths.shape), log.dtype)
    # XLA would inline a loop of one slot, and then repeat the policy in every count.
    trips = longest if longest > 1 else jnp.minimum(frame + 1, 1)
    packed, memory, events = lax.fori_loop(0, trips, run_slot, (packed, carry.memory, events))

    # Replayed after the frame and unrolled, the exact virtual queues stay in registers.
    replay = functools.partial(each_rollout, batch.replay, system, None)
    totals = carry.state.backlogs, carry.backlog_sums
    if longest <= _UNROLLED_SLOTS:
        totals = functools.reduce(jax.jit(replay), list(events), totals)
    else:
        totals, _ = lax.scan(lambda totals, event: (replay(totals, event), None), totals, events)
    state = State(batch.cast_like(unpacked(packed).levels, carry.state.levels), totals[0])
    counters = (log.tally_in_bytes if log.frames_in_a_byte else log.tally)(carry.counters, events)
    return carry._replace(state=state, backlog_sums=totals[1], counters=counters, memory=memory)


def run_frames(
    static: Scheduler, inputs: Inputs, carry: Carry, first: Int[Array, ""], stop: Int[Array, ""]
) -> Carry:
    """Advance every rollout from frame `first` up to frame `stop`."""
    run_frame = functools.partial(_run_frame, static, batch.points_of(inputs), inputs.keys)
    if not (block := EventFormat.of(inputs.systems).frames_in_a_byte):
        return lax.fori_loop(first, stop, run_frame, carry)

    def run_block(number: Int[Array, ""], carry: Carry) -> Carry:
        begin = first + number * block
        in_bytes = jax.tree.map(lambda total: jnp.zeros(total.shape, jnp.uint8), carry.counters)
        end = jnp.minimum(begin + block, stop)
        after = lax.fori_loop(begin, end, run_frame, carry._replace(counters=in_bytes))
        return after._replace(counters=jax.tree.map(jnp.add, carry.counters, after.counters))

    return lax.fori_loop(jnp.int32(0), (stop - first + block - 1) // block, run_block, carry)
