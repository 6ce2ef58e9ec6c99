"""Run a batch of rollouts from the host, in segments, so that it can report and be stopped."""

import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from aoi_jax.model.shape import Shape
from aoi_jax.model.step import State, first_levels
from aoi_jax.model.system import System, as_float32, by_constraint, rows_of
from aoi_jax.runtime import Memo, kernel, stack, with_float64
from aoi_jax.scheduling.scheduler import Scheduler
from aoi_jax.simulation import cpu_driver, draws, gpu_driver
from aoi_jax.simulation.batch import Carry, Inputs
from aoi_jax.simulation.counters import EventFormat

CHECKPOINTS = 64
_SEGMENT_SECONDS = 0.25
compiled = Memo(64)


class Tally(NamedTuple):
    """The raw counts of one point. Every array ends with an axis of replicas."""

    peaks: Int[np.ndarray, "aoi ages replicas"]  # deliveries, by the age before them
    troughs: Int[np.ndarray, "aoi ages replicas"]  # by the age after them; empty if always 1
    last_age: Int[np.ndarray, "aoi replicas"]
    picks: Int[np.ndarray, "slots users_and_idle replicas"]
    arrivals: Int[np.ndarray, "deadline replicas"]
    backlog_sum: Float[np.ndarray, "constraints replicas"]
    delivered_by: Int[np.ndarray, "checkpoints deadline replicas"]
    backlog_at: Float[np.ndarray, "checkpoints constraints replicas"]


def checkpoints(frames: int) -> Int[np.ndarray, " checkpoints"]:
    """The frame counts at which a run is sampled: about even on a log scale, up to the last."""
    count = min(frames, CHECKPOINTS)
    return np.maximum(np.rint(np.geomspace(1, frames, count)).astype(int), np.arange(1, count + 1))


def bytes_per_rollout(shape: Shape) -> int:
    """Counters (on the device, their update, and on the host), state, draws and checkpoints."""
    counts = shape.aoi_users * shape.max_age + shape.frame_length * (shape.users + 2)
    state_and_draws = (16 * shape.frame_length + 96) * shape.users
    return 12 * counts + state_and_draws + 32 * CHECKPOINTS * len(shape.constraints)


def set_up(
    schedulers: Sequence[Scheduler],
    systems: Sequence[System],
    seeds: Sequence[int],
    replicas: Sequence[int],
    spare_bytes: int = 0,
) -> tuple[Scheduler, Inputs, Carry]:
    """The first three arguments of a driver, for schedulers that differ only in their arrays."""
    example, stacked = systems[0], stack(systems)
    keys = draws.stream_keys(seeds, replicas, example.shape)
    zero = np.zeros(1, np.uint32)
    first_draws = draws.by_group(example, draws.blocks(keys, zero, zero + draws.FIRST_SLOT))

    def for_each_replica(by_point: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: np.repeat(leaf[:, None], len(replicas), axis=1), by_point)

    zeros = np.zeros(len(example.shape.constraints))
    first = np.stack([zeros + scheduler.first_backlog for scheduler in schedulers])
    units = zip(by_constraint(example, first), stacked.constraints, strict=True)
    backlogs = for_each_replica(tuple(np.rint(own * limit.unit) for own, limit in units))
    schedulers, shared = schedulers[0].share(schedulers, example.shape, len(replicas), spare_bytes)
    memory = [own.init(as_float32(system)) for own, system in zip(schedulers, systems, strict=True)]
    arrays, statics = zip(*(own.split() for own in schedulers), strict=True)
    levels = [
        first_levels(own, rows_of(first_draws, n % len(seeds))) for n, own in enumerate(systems)
    ]
    carry = Carry(
        state=State(stack(levels), backlogs),
        backlog_sums=jax.tree.map(np.zeros_like, backlogs),
        arrivals=np.zeros((len(systems), len(replicas), example.shape.deadline_users), np.int64),
        counters=EventFormat.of(example).no_counts(len(systems), len(replicas)),
        memory=for_each_replica(stack(memory)),
        shared=shared,
    )
    return statics[0], Inputs(stack(arrays), stacked, keys), carry


def rollout_kernel(static: Scheduler, wide: bool = False) -> Any:
    """A new jitted function each time, so that a policy whose code has changed is traced anew."""

    def rollouts(inputs: Inputs, carry: Carry, first: jax.Array, stop: jax.Array) -> Carry:
        return (gpu_driver if wide else cpu_driver).run_frames(static, inputs, carry, first, stop)

    return kernel(rollouts, one_core=True, donate_argnums=1)


class _Run:
    """A batch on its device, with the compiled code that advances it."""

    def __init__(
        self, key: Hashable, static: Scheduler, inputs: Inputs, carry: Carry, wide: bool
    ) -> None:
        self.inputs, self.carry = jax.device_put((inputs, carry))
        leaves, structure = jax.tree.flatten((self.inputs, self.carry))
        key = key, wide, structure, *((leaf.shape, leaf.dtype, leaf.device) for leaf in leaves)
        arguments = self.inputs, self.carry, np.int32(0), np.int32(0)
        self._advance = compiled.get(
            key, lambda: rollout_kernel(static, wide).lower(*arguments).compile()
        )
        self._block = gpu_driver.frames_in_a_call(inputs.systems.shape) if wide else None
        self._done, self._stride = 0, 1

    def advance_to(self, frame: int, on_frames: Callable[[int], None]) -> None:
        """Between segments of about equal time, the host waits for the device and reports."""
        while self._done < frame:
            stop, began = min(self._done + self._stride, frame), time.perf_counter()
            for first in range(self._done, stop, self._block or self._stride):
                self.carry = self._advance(self.inputs, self.carry, np.int32(first), np.int32(stop))
            jax.block_until_ready(self.carry)
            pace, whole = (stop - self._done) / (time.perf_counter() - began), self._block or 1
            on_frames(stop - self._done)
            self._done, self._stride = stop, max(1, int(pace * _SEGMENT_SECONDS / whole)) * whole


@with_float64
def simulate(
    schedulers: Sequence[Scheduler],
    systems: Sequence[System],
    *,
    frames: int,
    seeds: Sequence[int],
    replicas: Sequence[int],
    wide: bool = False,
    code: str = "",
    spare_bytes: int = 0,
    on_frames: Callable[[int], None] = lambda frames: None,
) -> list[Tally]:
    """Simulate each scheduler on its system, once for each numbered replica.

    `seeds` has one seed for all, or one for each. `wide` chooses the GPU's driver, on any device.
    `code` tells versions of a user's policy apart. `on_frames` hears of progress, and may raise.
    """
    schedulers = [scheduler.widened() if wide else scheduler for scheduler in schedulers]
    static, inputs, carry = set_up(schedulers, systems, seeds, replicas, spare_bytes)
    run = _Run((code, schedulers[0].batch_key()), static, inputs, carry, wide)
    example, shape = systems[0], systems[0].shape
    unit = np.hstack([limit.unit for limit in inputs.systems.constraints])[:, None]

    def in_packets(
        backlogs: Sequence[jax.Array],
    ) -> Float[np.ndarray, "constraints points replicas"]:
        return np.moveaxis(np.concatenate(backlogs, axis=-1) / unit, -1, 0)

    delivered_by, backlog_at = [], []
    for checkpoint in checkpoints(frames).tolist():
        run.advance_to(checkpoint, on_frames)
        carry = run.carry
        delivered_by.append(np.asarray(carry.counters.deliveries)[: shape.deadline_users].copy())
        backlog_at.append(in_packets(carry.state.backlogs))
    counts, levels = jax.device_get((carry.counters, carry.state.levels))
    lanes = len(systems), len(replicas)
    ages = [np.moveaxis(own["age"], -1, 0) if "age" in own else None for own in levels]
    tallies = Tally(
        peaks=counts.deliveries[shape.deadline_users :].reshape(-1, shape.max_age, *lanes),
        troughs=counts.troughs.reshape(-1, shape.max_age, *lanes),
        last_age=example.of_users(shape.kinds[0], ages, np.int32).reshape(-1, *lanes),
        picks=counts.picks,
        arrivals=np.moveaxis(np.asarray(carry.arrivals), -1, 0),
        backlog_sum=in_packets(carry.backlog_sums),
        delivered_by=np.stack(delivered_by),
        backlog_at=np.stack(backlog_at),
    )
    return [Tally(*(array[..., point, :] for array in tallies)) for point in range(len(systems))]
