"""Three ways to run the rollouts of a batch side by side. All run `rollout.run_frames`.

| Name | How |
|---|---|
| `xla` | `jit(vmap(...))`. It is the reference, and it runs what the compiler refuses |
| `llvm` | The compiler, for a CPU: a replica in each vector lane |
| `ptx` | The compiler, for a GPU: a rollout in each thread |
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from aoi_jax.compiler import cpu, gpu
from aoi_jax.compiler.program import Lanes, one_lane_of
from aoi_jax.compiler.runtime import tuned_jit
from aoi_jax.compiler.threefry import Words
from aoi_jax.policies.base.scheduler import POINTS, REPLICAS, Scheduler
from aoi_jax.simulation import draws
from aoi_jax.simulation.batch import Batch, replicas_last
from aoi_jax.simulation.rollout import Rollout, run_frames

Frame = Int[Array, ""]
Select = Callable[[Rollout], PyTree]
_FRAMES = np.int32(0), np.int32(0)  # stand for `first` and `stop` while compiling
# A table of shared draws has an entry for each slot and pair of users.
_TABLE_DRAWS = 256  # so many stay in a core's fastest cache
_LEAST_TABLE_SLOTS = 16  # with fewer, changing from point to point would cost more than it saves
_MOST_TABLE_DRAWS = 2**14  # if one frame has more, each point draws for itself


class Backend:
    """A batch on its device. `compile` gives code that serves every batch of the same shapes."""

    name: ClassVar[str]

    def __init__(self, compiled: Any, batch: Batch) -> None:
        self._compiled, self._batch = compiled, batch._replace(rollouts=None)  # type: ignore[arg-type]
        self.write(batch.rollouts)

    @classmethod
    def compile(cls, batch: Batch) -> Any:
        raise NotImplementedError

    def write(self, rollouts: Rollout) -> None:
        raise NotImplementedError

    def advance(self, first: int, stop: int) -> None:
        """Run from one frame up to another, and wait for that."""
        raise NotImplementedError

    def read(self, select: Select = lambda rollouts: rollouts) -> PyTree:
        """Copy to the host what `select` picks out of the rollouts."""
        raise NotImplementedError


# XLA


def _replicas_second(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda array: np.moveaxis(array, -1, 1), arrays)


class Xla(Backend):
    name = "xla"

    def __init__(self, compiled: Any, batch: Batch) -> None:
        self._inputs, self._shared = jax.device_put((self.inputs(batch), batch.shared))
        super().__init__(compiled, batch._replace(shared=None))

    @staticmethod
    def inputs(batch: Batch) -> PyTree:
        return batch.schedulers, batch.systems, _replicas_second(batch.keys)

    @classmethod
    def jitted(cls, batch: Batch) -> tuple[Any, tuple[PyTree, ...]]:
        """The function, and examples of its arguments."""
        static, one_seed = batch.static, len(batch.keys[0]) == 1

        def one(arrays: PyTree, *rest: PyTree) -> tuple[Rollout, PyTree]:
            return run_frames(eqx.combine(arrays, static), *rest)

        def rollouts(inputs: PyTree, *rest: PyTree) -> tuple[Rollout, PyTree]:
            (arrays, systems, keys), rest_axes = inputs, (0, None, None, None)
            point = jax.vmap(one, (None, None, 0, *rest_axes), (0, None), REPLICAS)
            points = jax.vmap(point, (0, 0, None if one_seed else 0, *rest_axes), (0, None), POINTS)
            return points(arrays, systems, (keys[0][0], keys[1][0]) if one_seed else keys, *rest)

        examples = cls.inputs(batch), _replicas_second(batch.rollouts), batch.shared, *_FRAMES
        return tuned_jit(rollouts, one_core=True, meets_nan=True, donate_argnums=(1, 2)), examples

    @classmethod
    def compile(cls, batch: Batch) -> Any:
        function, examples = cls.jitted(batch)
        return function.lower(*examples).compile()

    def write(self, rollouts: Rollout) -> None:
        self._rollouts = jax.device_put(jax.tree.map(np.array, _replicas_second(rollouts)))

    def advance(self, first: int, stop: int) -> None:
        after = self._compiled(
            self._inputs, self._rollouts, self._shared, np.int32(first), np.int32(stop)
        )
        self._rollouts, self._shared = jax.block_until_ready(after)

    def read(self, select: Select = lambda rollouts: rollouts) -> PyTree:
        return replicas_last(jax.tree.map(np.array, select(self._rollouts)))


# The compiler


def _row(arrays: PyTree, position: Int[Array, ""]) -> PyTree:
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda array: take(array, position), arrays)


def _with_row(arrays: PyTree, position: Int[Array, ""], rows: PyTree) -> PyTree:
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda array, row: put(array, row, position), arrays, rows)


def _replica_at_every_point(
    static: Scheduler, inputs: PyTree, lane: tuple[Words, Rollout], first: Frame, stop: Frame
) -> tuple[Words, Rollout]:
    """What one lane of a CPU runs.

    Random numbers are much of a slot's work, and a replica meets the same ones at every point. So
    they are put in a table for some frames, and then the points take turns to run those frames.
    """
    (schedulers, systems, shared), (keys, rollouts) = inputs, lane
    frame_length, points = systems.shape.frame_length, len(systems.V)
    draws_in_a_frame = frame_length * len(keys[0])

    def run_points(rollouts: Rollout, first: Frame, stop: Frame, slot_words: Any) -> Rollout:
        def run_point(rollouts: Rollout, point: Int[Array, ""]) -> tuple[Rollout, None]:
            arrays, system, rollout = _row((schedulers, systems, rollouts), point)
            scheduler = eqx.combine(arrays, static)
            rollout, _ = run_frames(
                scheduler, system, keys, rollout, shared, first, stop, slot_words
            )
            return _with_row(rollouts, point, rollout), None

        return lax.scan(run_point, rollouts, jnp.arange(points, dtype=jnp.int32))[0]

    if points == 1 or draws_in_a_frame > _MOST_TABLE_DRAWS:
        return keys, run_points(rollouts, first, stop, None)
    frames = max(_TABLE_DRAWS // draws_in_a_frame, -(-_LEAST_TABLE_SLOTS // frame_length))

    def run_stretch(carry: tuple[Frame, Rollout]) -> tuple[Frame, Rollout]:
        start, rollouts = carry
        every_frame = start + jnp.arange(frames, dtype=jnp.int32)[:, None, None]
        table = draws.slot_words(
            keys, every_frame, jnp.arange(frame_length, dtype=jnp.int32)[:, None]
        )
        end = jnp.minimum(start + frames, stop)
        return end, run_points(
            rollouts, start, end, lambda frame, slot: _row(_row(table, frame - start), slot)
        )

    return keys, lax.while_loop(lambda carry: carry[0] < stop, run_stretch, (first, rollouts))[1]


def _shared_inputs(batch: Batch) -> PyTree:
    return batch.schedulers, batch.systems, batch.shared


class CpuLanes(Backend):
    """All points must have one seed."""

    name = "llvm"

    @staticmethod
    def _lanes_of(batch: Batch, rollouts: Rollout) -> tuple[Words, Rollout]:
        (first_words,), (second_words,) = batch.keys
        return (first_words, second_words), rollouts

    @classmethod
    def traceable(cls, batch: Batch) -> tuple[Callable[..., PyTree], tuple[PyTree, ...]]:
        """The function of one lane, and examples of its arguments."""
        examples = (
            _shared_inputs(batch),
            one_lane_of(cls._lanes_of(batch, batch.rollouts)),
            *_FRAMES,
        )
        return functools.partial(_replica_at_every_point, batch.static), examples

    @classmethod
    def compile(cls, batch: Batch) -> Any:
        return cpu.CpuKernel(
            *cls.traceable(batch), cpu.lanes_for(batch.replicas, batch.static.item_bytes)
        )

    def write(self, rollouts: Rollout) -> None:
        state = self._lanes_of(self._batch, rollouts)
        self._lanes = Lanes(self._compiled, _shared_inputs(self._batch), state)

    def advance(self, first: int, stop: int) -> None:
        self._lanes.run(np.int32(first), np.int32(stop))

    def read(self, select: Select = lambda rollouts: rollouts) -> PyTree:
        return self._lanes.read(lambda state: select(state[-1]))


def _one_rollout(
    static: Scheduler, inputs: PyTree, thread: PyTree, first: Frame, stop: Frame
) -> PyTree:
    """What one thread of a GPU runs."""
    (schedulers, systems, shared), (point, keys, rollout) = inputs, thread
    arrays, system = _row((schedulers, systems), point)
    rollout, _ = run_frames(eqx.combine(arrays, static), system, keys, rollout, shared, first, stop)
    return point, keys, rollout


class GpuThreads(CpuLanes):
    name = "ptx"

    @staticmethod
    def _lanes_of(batch: Batch, rollouts: Rollout) -> Any:
        def by_thread(array: np.ndarray) -> np.ndarray:
            inner = array.shape[1:-1]
            whole = np.broadcast_to(array, (batch.points, *inner, batch.replicas))
            return np.moveaxis(whole, 0, -2).reshape(*inner, batch.points * batch.replicas)

        points = np.arange(batch.points, dtype=np.int32)[:, None]
        return jax.tree.map(by_thread, (points, batch.keys, rollouts))

    @classmethod
    def compile(cls, batch: Batch) -> Any:
        _, examples = cls.traceable(batch)
        return gpu.GpuKernel(functools.partial(_one_rollout, batch.static), examples)

    def read(self, select: Select = lambda rollouts: rollouts) -> PyTree:
        def by_point(array: np.ndarray) -> np.ndarray:
            split = array.reshape(*array.shape[:-1], self._batch.points, self._batch.replicas)
            return np.moveaxis(split, -2, 0)

        return jax.tree.map(by_point, super().read(select))
