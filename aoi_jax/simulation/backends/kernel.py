"""What the two back ends of our own compiler share.

The compiler takes the function of one *lane*, and makes a *kernel*: machine code that runs it in
many lanes at once. A lane is a position in a CPU's vector register, or a thread of a GPU.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree

from aoi_jax.compiler.program import Lanes, one_lane_of
from aoi_jax.policies.base.scheduler import Scheduler
from aoi_jax.simulation.backends.base import EXAMPLE_FRAME_RANGE, Backend, Frame, Select
from aoi_jax.simulation.batch import BatchArrays
from aoi_jax.simulation.rollout import Rollout


def get_row(arrays: PyTree, position: Int[Array, ""]) -> PyTree:
    """Return `array[position]` for each array. The position must not be negative."""
    take = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda array: take(array, position), arrays)


def set_row(arrays: PyTree, position: Int[Array, ""], rows: PyTree) -> PyTree:
    """Return the arrays with `array[position]` replaced. The position must not be negative."""
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda array, row: put(array, row, position), arrays, rows)


def _common_inputs(batch: BatchArrays) -> PyTree:
    """Return the arrays that every lane reads, and none changes."""
    return batch.schedulers, batch.systems, batch.shared


class KernelBackend(Backend):
    """A back end that runs a kernel. A subclass says what one lane holds and computes."""

    @staticmethod
    def _lane_states(batch: BatchArrays, rollouts: Rollout) -> tuple[Any, ...]:
        """Return the lanes' state, with the rollouts as its last entry.

        Each array in it ends with an axis of lanes.
        """
        raise NotImplementedError

    @staticmethod
    def _run_lane(
        static: Scheduler, inputs: PyTree, lane: PyTree, first: Frame, stop: Frame
    ) -> PyTree:
        """Return one lane's state after the frames in `range(first, stop)`."""
        raise NotImplementedError

    @classmethod
    def traceable(cls, batch: BatchArrays) -> tuple[Callable[..., PyTree], tuple[PyTree, ...]]:
        """Return the function of one lane, and examples of its arguments."""
        lane = one_lane_of(cls._lane_states(batch, batch.rollouts))
        examples = _common_inputs(batch), lane, *EXAMPLE_FRAME_RANGE
        return functools.partial(cls._run_lane, batch.static), examples

    def write(self, rollouts: Rollout) -> None:
        states = self._lane_states(self._batch, rollouts)
        self._lanes = Lanes(self._compiled, _common_inputs(self._batch), states)

    def advance(self, first: int, stop: int) -> None:
        self._lanes.run(np.int32(first), np.int32(stop))

    def read(
        self, select: Select = lambda rollouts: rollouts, entries: slice = slice(None)
    ) -> PyTree:
        return self._lanes.read(lambda states: select(states[-1]), entries)
