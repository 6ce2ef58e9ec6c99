"""The compiled rollout: a loop over frames around a loop over slots, for points by replicas.

On CPU, XLA makes one pass over the batch for each array that the slot loop carries, and runs a loop
body of up to eight such passes without scheduling overhead. The layout here stays within that.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Integer, PyTree, UInt64

from aoi_jax.model import dynamics
from aoi_jax.model.dynamics import Observation, Rules, State
from aoi_jax.model.system import AnyArray, System, as_float32
from aoi_jax.policies._interface import Policy
from aoi_jax.simulation import counters, draws
from aoi_jax.simulation.counters import Counters


class Inputs(NamedTuple):
    """What stays the same during a run. `keys` leads with replicas, the rest with points."""

    policies: PyTree  # the arrays of the policy
    systems: System
    rules: Rules
    keys: draws.Words


class Carry(NamedTuple):
    state: State
    debt_sum: Float[AnyArray, "points replicas deadline"]
    arrivals: Int[AnyArray, "points replicas deadline"]
    counters: Counters
    memory: PyTree
    shared: PyTree


class _Point(NamedTuple):
    policy: PyTree
    system: System
    rules: Rules


class _Rollout(NamedTuple):
    """What the slot loop carries. A channel's state rides in the low bit of its user's word."""

    aoi_words: Int[Array, " aoi"]
    deadline_words: Int[Array, " deadline"]
    debt: Float[Array, " deadline"]
    debt_sum: Float[Array, " deadline"]


def _pack(state: State, debt_sum: Float[Array, "..."]) -> _Rollout:
    aoi_words, deadline_words = (
        state.age << 1 | state.aoi_good,
        state.queue << 1 | state.deadline_good,
    )
    return _Rollout(aoi_words, deadline_words, state.debt, debt_sum)


def _unpack(rollout: _Rollout) -> State:
    aoi, deadline = rollout.aoi_words, rollout.deadline_words
    return State(aoi >> 1, deadline >> 1, rollout.debt, aoi & 1 == 1, deadline & 1 == 1)


def _batched(
    function: Callable[..., Any], point: _Point, by_replica: PyTree, *by_rollout: PyTree
) -> PyTree:
    """Map `function(point, by_replica, *by_rollout)` over points and replicas."""
    rollouts = (0,) * len(by_rollout)
    over_replicas = jax.vmap(function, (None, 0, *rollouts))
    return jax.vmap(over_replicas, (0, None, *rollouts))(point, by_replica, *by_rollout)


def _select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), if_true, if_false)


def _refill(
    frame: Int[Array, ""], point: _Point, keys: draws.Words, state: State
) -> tuple[State, Observation]:
    """Start a frame: fill the queues, and show the policy the frame's length."""
    shape, rules = point.system.shape, point.rules
    queue, length = jnp.array(shape.most_packets, jnp.int32), jnp.int32(shape.frame_length)
    if shape.fewest_packets != shape.most_packets:
        draw = draws.by_user(draws.blocks(keys, frame, draws.PACKETS), shape).deadline
        queue = dynamics.sample(rules.packets, draw)
    if shape.random_length:
        length = dynamics.sample(
            rules.length, draws.blocks(keys, frame, draws.LENGTH)[0].astype(jnp.uint32)
        )
    state = state._replace(queue=queue)
    coins = draws.coins(draws.blocks(keys, frame, draws.FRAME_COINS)[0])
    return state, dynamics.observe(
        point.system, state, state.debt / rules.unit, length, frame, coins
    )


def _decide(
    common: tuple[Policy, PyTree, Int[Array, ""], Int[Array, ""]],
    point: _Point,
    blocks: tuple[UInt64[Array, " pairs"], UInt64[Array, ""]],
    rollout: _Rollout,
    length: Int[Array, ""],
    memory: PyTree,
) -> tuple[Integer[Array, ""], PyTree]:
    """Ask the policy, transmit, and return the slot's event and the policy's new memory."""
    static_policy, shared, frame, slot = common
    shape, state = point.system.shape, _unpack(rollout)
    slots_left = (length if shape.random_length else shape.frame_length) - slot
    backlog = state.debt.astype(jnp.float32) * (1 / point.rules.unit).astype(jnp.float32)
    coins = draws.coins(blocks[1])
    seen = dynamics.observe(point.system, state, backlog, jnp.maximum(slots_left, 1), frame, coins)
    policy = eqx.combine(point.policy, static_policy)
    picked, new_memory = policy._pick(point.system, seen, memory, shared)
    if shape.random_length:
        picked, new_memory = _select(
            slots_left > 0, (picked, new_memory), (shape.users + 1, memory)
        )
    stepped = dynamics.step_channels(point.rules, state, draws.by_user(blocks[0], shape))
    return counters.event(shape, stepped, picked), new_memory


def _follow(
    point: _Point, block: UInt64[Array, " pairs"], rollout: _Rollout, event: Integer[Array, ""]
) -> _Rollout:
    """The state after a slot's event."""
    shape, state = point.system.shape, _unpack(rollout)
    stepped = dynamics.step_channels(point.rules, state, draws.by_user(block, shape))
    served = dynamics.serve(shape, point.rules, stepped, counters.receiver_in(shape, event))
    after = _pack(served, rollout.debt_sum + state.debt)
    if shape.random_length:
        return _select(counters.picked_in(shape, event) <= shape.users, after, rollout)
    return after


def run_frames(
    static_policy: Policy, inputs: Inputs, carry: Carry, first: Int[Array, ""], stop: Int[Array, ""]
) -> Carry:
    """Advance every rollout from frame `first` up to frame `stop`."""
    shape = inputs.systems.shape
    point = _Point(inputs.policies, as_float32(inputs.systems), inputs.rules)
    slots = np.arange(shape.frame_length, dtype=np.uint32)[:, None]
    coin_keys = (inputs.keys[0][:, 0], inputs.keys[1][:, 0])

    def run_frame(frame: Int[Array, ""], carry: Carry) -> Carry:
        state, seen = _batched(functools.partial(_refill, frame), point, inputs.keys, carry.state)
        policies = eqx.combine(inputs.policies, static_policy)
        memory, shared = policies._start_frames(inputs.systems, seen, carry.memory, carry.shared)
        channel_blocks = draws.blocks(inputs.keys, frame, slots[..., None])
        coin_blocks = draws.blocks(coin_keys, frame, draws.COINS + slots)

        def run_slot(index: Int[Array, ""], loop: tuple[Any, ...]) -> tuple[Any, ...]:
            rollouts, memory, events = loop
            slot = index.astype(jnp.uint32)  # an unsigned index needs no check for being negative
            decide = functools.partial(
                _decide, (static_policy, shared, frame, slot.astype(jnp.int32))
            )
            blocks = channel_blocks[slot], coin_blocks[slot]
            event, memory = _batched(decide, point, blocks, rollouts, seen.slots_left, memory)
            # Reading the event back from the log keeps XLA from repeating the policy in every pass.
            events = lax.optimization_barrier(
                lax.dynamic_update_index_in_dim(events, event, slot, 0)
            )
            return _batched(_follow, point, blocks[0], rollouts, events[slot]), memory, events

        events = jnp.zeros((shape.frame_length, *seen.frame.shape), counters.event_type(shape))
        start = (_pack(state, carry.debt_sum), memory, events)
        rollouts, memory, events = lax.fori_loop(0, shape.frame_length, run_slot, start)
        counts = counters.tally(shape, carry.counters, events)
        return Carry(
            _unpack(rollouts),
            rollouts.debt_sum,
            carry.arrivals + state.queue,
            counts,
            memory,
            shared,
        )

    block = counters.frames_in_a_byte(shape)
    if not block:
        return lax.fori_loop(first, stop, run_frame, carry)

    def run_block(number: Int[Array, ""], carry: Carry) -> Carry:
        begin = first + number * block
        in_bytes = jax.tree.map(lambda total: jnp.zeros(total.shape, jnp.uint8), carry.counters)
        after = lax.fori_loop(
            begin, jnp.minimum(begin + block, stop), run_frame, carry._replace(counters=in_bytes)
        )
        return after._replace(counters=jax.tree.map(jnp.add, carry.counters, after.counters))

    return lax.fori_loop(jnp.int32(0), (stop - first + block - 1) // block, run_block, carry)
