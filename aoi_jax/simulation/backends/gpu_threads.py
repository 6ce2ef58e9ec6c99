"""The back end for an NVIDIA GPU: each thread runs one rollout."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from aoi_jax.compiler import gpu
from aoi_jax.policies.base.scheduler import Scheduler
from aoi_jax.simulation.backends.base import Frame, Select
from aoi_jax.simulation.backends.kernel import KernelBackend, get_row
from aoi_jax.simulation.batch import BatchArrays
from aoi_jax.simulation.rollout import Rollout, run_frames


class GpuThreads(KernelBackend):
    """Runs a batch on a GPU. A rollout's thread has the number `point * replicas + replica`."""

    name = "ptx"

    @classmethod
    def compile(cls, batch: BatchArrays) -> Any:
        return gpu.GpuKernel(*cls.traceable(batch))

    @staticmethod
    def _lane_states(batch: BatchArrays, rollouts: Rollout) -> tuple[Any, ...]:
        def by_thread(array: np.ndarray) -> np.ndarray:
            """Reshape (points, ..., replicas) to (..., threads), repeating an axis of length 1."""
            inner_shape = array.shape[1:-1]
            full = np.broadcast_to(array, (batch.points, *inner_shape, batch.replicas))
            return np.moveaxis(full, 0, -2).reshape(*inner_shape, batch.points * batch.replicas)

        points = np.arange(batch.points, dtype=np.int32)[:, None]
        return jax.tree.map(by_thread, (points, batch.keys, rollouts))

    @staticmethod
    def _run_lane(
        static: Scheduler, inputs: PyTree, lane: PyTree, first: Frame, stop: Frame
    ) -> PyTree:
        schedulers, systems, shared = inputs
        point, keys, rollout = lane
        scheduler_arrays, system = get_row((schedulers, systems), point)
        scheduler = eqx.combine(scheduler_arrays, static)
        rollout, _ = run_frames(scheduler, system, keys, rollout, shared, first, stop)
        return point, keys, rollout

    def read(
        self, select: Select = lambda rollouts: rollouts, entries: slice = slice(None)
    ) -> PyTree:
        def by_point(array: np.ndarray) -> np.ndarray:
            """Reshape (..., threads) to (points, ..., replicas)."""
            split = array.reshape(*array.shape[:-1], self._batch.points, self._batch.replicas)
            return np.moveaxis(split, -2, 0)

        return jax.tree.map(by_point, super().read(select, entries))
