"""Run a batch of rollouts from the host, in segments, so that it can report and be stopped."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree, Shaped

from aoi_jax.model.dynamics import State, build_rules
from aoi_jax.model.system import Shape, System, as_float32
from aoi_jax.policies._interface import Policy, split_policy
from aoi_jax.runtime import Memo, kernel, with_float64
from aoi_jax.simulation import draws
from aoi_jax.simulation.counters import no_counts
from aoi_jax.simulation.kernel import Carry, Inputs, run_frames

CHECKPOINTS = 64
_SEGMENT_SECONDS = 0.25
_compiled = Memo(64)


class Tally(NamedTuple):
    """The raw counts of one point. Every array ends with an axis of replicas."""

    peaks: Int[np.ndarray, "aoi ages replicas"]  # deliveries, by the age that they ended
    last_age: Int[np.ndarray, "aoi replicas"]
    picks: Int[np.ndarray, "slots users_and_idle replicas"]
    arrivals: Int[np.ndarray, "deadline replicas"]
    backlog_sum: Float[np.ndarray, "deadline replicas"]
    delivered_by: Int[np.ndarray, "checkpoints deadline replicas"]
    backlog_at: Float[np.ndarray, "checkpoints deadline replicas"]


def checkpoints(frames: int) -> Int[np.ndarray, " checkpoints"]:
    """The frame counts at which a run is sampled: near even on a log scale,
    ending with the last."""
    count = min(frames, CHECKPOINTS)
    return np.maximum(np.rint(np.geomspace(1, frames, count)).astype(int), np.arange(1, count + 1))


def bytes_per_rollout(shape: Shape) -> int:
    """Counters (on the device, their update, and on the host), state, draws and checkpoints."""
    counts = shape.aoi_users * shape.max_age + shape.frame_length * (shape.users + 2)
    return (
        12 * counts
        + (16 * shape.frame_length + 96) * shape.users
        + 32 * CHECKPOINTS * shape.deadline_users
    )


def _stack(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _users_first(
    array: Shaped[np.ndarray, "points replicas users"],
) -> Shaped[np.ndarray, "users points replicas"]:
    return array.transpose(2, 0, 1)


def set_up(
    policies: Sequence[Policy],
    systems: Sequence[System],
    seed: int,
    replicas: Sequence[int],
    spare_bytes: int = 0,
) -> tuple[Policy, Inputs, Carry]:
    """The kernel's first three arguments, for prepared policies that differ only
    in their arrays."""
    shape, lanes = systems[0].shape, (len(systems), len(replicas))
    rules = _stack([build_rules(system) for system in systems])
    keys = draws.stream_keys(seed, replicas, shape)
    zero = np.zeros(1, np.uint32)
    aoi_draw, deadline_draw = (
        word >> 1 for word in draws.threefry(keys, (zero, zero + draws.FIRST_SLOT))
    )
    backlog = np.stack(
        [policy._first_backlog(system) for policy, system in zip(policies, systems, strict=True)]
    )
    state = State(
        age=np.ones((*lanes, shape.aoi_users), np.int32),
        queue=np.zeros((*lanes, shape.deadline_users), np.int32),
        debt=np.repeat(np.rint(backlog * rules.unit)[:, None], len(replicas), axis=1),
        aoi_good=aoi_draw[:, : shape.aoi_users] < rules.first_slot.aoi[:, None],
        deadline_good=deadline_draw[:, : shape.deadline_users] < rules.first_slot.deadline[:, None],
    )
    own_parts, shared = type(policies[0])._share(policies, shape, len(replicas), spare_bytes)
    memory = jax.tree.map(
        lambda leaf: np.repeat(leaf[:, None], len(replicas), axis=1),
        _stack(
            [
                policy.init(as_float32(system))
                for policy, system in zip(own_parts, systems, strict=True)
            ]
        ),
    )
    arrays, statics = zip(*map(split_policy, own_parts), strict=True)
    carry = Carry(
        state,
        np.zeros(state.debt.shape),
        np.zeros(state.debt.shape, np.int64),
        no_counts(shape, lanes),
        memory,
        shared,
    )
    return statics[0], Inputs(_stack(arrays), _stack(systems), rules, keys), carry


def rollout_kernel(static_policy: Policy) -> Any:
    """A new jitted function each time, so that a policy whose code has changed is traced anew."""

    def rollouts(inputs: Inputs, carry: Carry, first: jax.Array, stop: jax.Array) -> Carry:
        return run_frames(static_policy, inputs, carry, first, stop)

    return kernel(rollouts, one_core=True, donate_argnums=1)


@with_float64
def simulate(
    policies: Sequence[Policy],
    systems: Sequence[System],
    *,
    frames: int,
    seed: int,
    replicas: Sequence[int],
    code: str = "",
    spare_bytes: int = 0,
    on_frames: Callable[[int], None] = lambda frames: None,
) -> list[Tally]:
    """Simulate each prepared policy on its system, once for each numbered replica.

    `code` tells versions of a user's policy apart. `on_frames` hears of progress, and may raise.
    """
    static_policy, inputs, carry = set_up(policies, systems, seed, replicas, spare_bytes)
    unit, deadline_users = inputs.rules.unit[:, None], systems[0].shape.deadline_users
    inputs, carry = jax.device_put((inputs, carry))
    leaves, structure = jax.tree.flatten((inputs, carry))
    key = (
        code,
        policies[0]._batch_key(),
        structure,
        tuple((leaf.shape, leaf.dtype, leaf.device) for leaf in leaves),
    )
    advance = _compiled.get(
        key,
        lambda: (
            rollout_kernel(static_policy).lower(inputs, carry, np.int32(0), np.int32(0)).compile()
        ),
    )
    done, stride, delivered_by, backlog_at = 0, 1, [], []
    for checkpoint in checkpoints(frames):
        while done < checkpoint:
            stop, began = min(done + stride, checkpoint), time.perf_counter()
            carry = jax.block_until_ready(advance(inputs, carry, np.int32(done), np.int32(stop)))
            pace = (stop - done) / (time.perf_counter() - began)
            on_frames(stop - done)
            done, stride = stop, max(1, int(pace * _SEGMENT_SECONDS))
        delivered_by.append(np.asarray(carry.counters.deliveries)[:deadline_users].copy())
        backlog_at.append(_users_first(np.asarray(carry.state.debt) / unit))
    counts = jax.device_get(carry.counters)
    shape = systems[0].shape
    batch = Tally(
        peaks=counts.deliveries[deadline_users:].reshape(
            shape.aoi_users, shape.max_age, len(systems), len(replicas)
        ),
        last_age=_users_first(np.asarray(carry.state.age)),
        picks=counts.picks,
        arrivals=_users_first(np.asarray(carry.arrivals)),
        backlog_sum=_users_first(np.asarray(carry.debt_sum) / unit),
        delivered_by=np.stack(delivered_by),
        backlog_at=np.stack(backlog_at),
    )
    return [Tally(*(array[..., point, :] for array in batch)) for point in range(len(systems))]
