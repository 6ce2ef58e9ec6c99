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
from jaxtyping import Array, Float, Int, Integer, PyTree, UInt8, UInt64

from aoi_jax.model import dynamics
from aoi_jax.model.dynamics import Observation, Rules, State
from aoi_jax.model.system import AnyArray, Shape, System, as_float32
from aoi_jax.policies._interface import Policy
from aoi_jax.simulation import counters, draws
from aoi_jax.simulation.counters import Counters

_UNROLLED_SLOTS = 32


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

    aoi_words: Integer[Array, " aoi"]
    deadline_words: Integer[Array, " deadline"]
    debt: Float[Array, " deadline"]  # float32, for the policy's eyes only: see `_settle`


def _pack(shape: Shape, state: State) -> _Rollout:
    word = jnp.uint8 if max(shape.max_age, *shape.most_packets, 0) < 127 else jnp.int32
    return _Rollout(
        state.age.astype(word) << 1 | state.aoi_good,
        state.queue.astype(word) << 1 | state.deadline_good,
        state.debt.astype(jnp.float32),
    )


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


def _stored_like(memory: PyTree, earlier: PyTree) -> PyTree:
    """A loop must keep its types, and a policy need not mind whether it got 32 or 64 bits."""

    def convert(new: Array, old: Array) -> Array:
        return (
            jnp.asarray(new, old.dtype)
            if np.can_cast(jnp.result_type(new), old.dtype, "same_kind")
            else new
        )

    return jax.tree.map(convert, memory, earlier)


def _computed_once(compute: Callable[[], Array], true: Array) -> Array:
    """XLA fuses across barriers, and would hash again for every point. It cannot
    fuse across a branch."""
    blank = jax.eval_shape(compute)
    return lax.cond(true, compute, lambda: jnp.zeros(blank.shape, blank.dtype))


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


def _luck(point: _Point, block: UInt64[Array, " pairs"]) -> UInt8[Array, " pairs"]:
    shape = point.system.shape
    return dynamics.luck_of(shape, point.rules, draws.by_user(block, shape))


def _decide(
    common: tuple[Policy, PyTree, Int[Array, ""], Int[Array, ""]],
    point: _Point,
    coin_block: UInt64[Array, ""],
    luck: UInt8[Array, " pairs"],
    rollout: _Rollout,
    length: Int[Array, ""],
    memory: PyTree,
) -> tuple[Integer[Array, ""], PyTree]:
    """Ask the policy, transmit, and return the slot's event and the policy's new memory."""
    static_policy, shared, frame, slot = common
    shape, state = point.system.shape, _unpack(rollout)
    slots_left = (length if shape.random_length else shape.frame_length) - slot
    backlog = state.debt * (1 / point.rules.unit).astype(jnp.float32)
    seen = dynamics.observe(
        point.system, state, backlog, jnp.maximum(slots_left, 1), frame, draws.coins(coin_block)
    )
    policy = eqx.combine(point.policy, static_policy)
    picked, new_memory = policy._pick(point.system, seen, memory, shared)
    new_memory = _stored_like(new_memory, memory)
    if shape.random_length:
        picked, new_memory = _select(
            slots_left > 0, (picked, new_memory), (shape.users + 1, memory)
        )
    return counters.event(shape, dynamics.step_channels(state, luck), picked), new_memory


def _unless_absent(
    shape: Shape, event: Integer[Array, ""], after: PyTree, before: PyTree
) -> PyTree:
    """A frame shorter than the longest runs on through slots that change nothing."""
    happened = counters.picked_in(shape, event) <= shape.users
    return _select(happened, after, before) if shape.random_length else after


def _follow(
    point: _Point,
    _: None,
    luck: UInt8[Array, " pairs"],
    rollout: _Rollout,
    event: Integer[Array, ""],
) -> _Rollout:
    """The state after a slot's event."""
    shape, stepped = point.system.shape, dynamics.step_channels(_unpack(rollout), luck)
    served = dynamics.serve(shape, point.rules, stepped, counters.receiver_in(shape, event))
    return _unless_absent(shape, event, _pack(shape, served), rollout)


def _settle(
    point: _Point,
    _: None,
    debts: tuple[Float[Array, " deadline"], Float[Array, " deadline"]],
    event: Integer[Array, ""],
) -> tuple[Float[Array, " deadline"], Float[Array, " deadline"]]:
    """One slot of the exact virtual queues and their sum. Replayed after the
    frame, they stay in registers."""
    shape, (debt, debt_sum) = point.system.shape, debts
    after = (
        dynamics.step_debt(point.rules, debt, counters.receiver_in(shape, event)),
        debt_sum + debt,
    )
    return _unless_absent(shape, event, after, debts)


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
        memory = _stored_like(memory, carry.memory)
        hash_frame = functools.partial(draws.blocks, inputs.keys, frame, slots[..., None])
        blocks = (
            hash_frame() if len(inputs.systems.V) == 1 else _computed_once(hash_frame, frame >= 0)
        )
        all_luck = jax.vmap(functools.partial(_batched, _luck, point))(blocks)
        coin_blocks = draws.blocks(coin_keys, frame, draws.COINS + slots)

        def run_slot(index: Int[Array, ""], loop: tuple[Any, ...]) -> tuple[Any, ...]:
            rollouts, memory, events = loop
            slot = index.astype(jnp.uint32)  # an unsigned index needs no check for being negative
            luck = lax.dynamic_index_in_dim(all_luck, slot, keepdims=False)
            decide = functools.partial(
                _decide, (static_policy, shared, frame, slot.astype(jnp.int32))
            )
            coin_block = lax.dynamic_index_in_dim(coin_blocks, slot, keepdims=False)
            event, memory = _batched(
                decide, point, coin_block, luck, rollouts, seen.slots_left, memory
            )
            # Reading the event back from the log keeps XLA from repeating the policy in every pass.
            events = lax.optimization_barrier(
                lax.dynamic_update_index_in_dim(events, event, slot, 0)
            )
            event = lax.dynamic_index_in_dim(events, slot, keepdims=False)
            return _batched(_follow, point, None, luck, rollouts, event), memory, events

        events = jnp.zeros((shape.frame_length, *seen.frame.shape), counters.event_type(shape))
        # XLA would inline a loop of one slot, and then repeat the policy in every count.
        length = shape.frame_length if shape.frame_length > 1 else jnp.minimum(frame + 1, 1)
        rollouts, memory, events = lax.fori_loop(
            0, length, run_slot, (_pack(shape, state), memory, events)
        )
        debts = state.debt, carry.debt_sum
        if shape.frame_length <= _UNROLLED_SLOTS:
            for slot in range(shape.frame_length):
                debts = _batched(_settle, point, None, debts, events[slot])
        else:
            debts, _ = lax.scan(
                lambda debts, event: (_batched(_settle, point, None, debts, event), None),
                debts,
                events,
            )
        after = jax.tree.map(
            lambda new, old: new.astype(old.dtype), _unpack(rollouts)._replace(debt=debts[0]), state
        )
        counts = counters.tally(shape, carry.counters, events)
        return Carry(after, debts[1], carry.arrivals + state.queue, counts, memory, shared)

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
