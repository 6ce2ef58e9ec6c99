"""Build the arrays of a batch of rollouts, points by replicas, on the host.

Most values here are *pytrees*, JAX's word for nested tuples, dicts and dataclasses of arrays.
`jax.tree.map` applies a function to each array in one.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from aoi_jax.compiler.threefry import Words
from aoi_jax.model.pytrees import stack, take_rows
from aoi_jax.model.step import Draws, State, first_state
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies.base.scheduler import Scheduler
from aoi_jax.simulation import draws
from aoi_jax.simulation.rollout import Observer, Rollout


class BatchArrays(NamedTuple):
    """All that a back end needs to run some points with some replicas.

    The first axis of an array is the points. If it differs by replica, its last is the replicas.
    """

    static: Scheduler  # What the schedulers hold besides arrays. It is the same at every point.
    schedulers: PyTree  # The schedulers' arrays.
    systems: System
    shared: PyTree  # Arrays that all the schedulers use. They have no axis of points.
    keys: Words  # The random keys. If all points have one seed, the first axis has length 1.
    rollouts: Rollout

    @property
    def points(self) -> int:
        return len(self.systems.V)

    @property
    def replicas(self) -> int:
        return self.keys[0].shape[-1]


def replicas_last(arrays: PyTree) -> PyTree:
    """Reorder the axes from (points, replicas, ...) to (points, ..., replicas)."""
    return jax.tree.map(lambda array: np.moveaxis(np.asarray(array), 1, -1), arrays)


def for_every_rollout(arrays: PyTree, points: int, replicas: int) -> PyTree:
    """Broadcast one rollout's arrays to (points, ..., replicas), without copying them."""
    return jax.tree.map(
        lambda array: np.broadcast_to(array[..., None], (points, *array.shape, replicas)), arrays
    )


def _starting_state(scheduler: Scheduler, system: System, first_draws: Draws) -> State:
    """Return the first state of a point's replicas, with the scheduler's first virtual queues."""
    state = first_state(system, first_draws)
    backlogs = np.zeros(len(system.shape.constraints)) + scheduler.first_backlog
    # The scheduler gives packets, but the state holds whole numbers of each constraint's units.
    in_units = tuple(
        empty + np.rint(packets * constraint.unit)
        for empty, (constraint, packets) in zip(
            state.backlogs, system.problem.split(backlogs), strict=True
        )
    )
    return state._replace(backlogs=in_units)


def _starting_memory(
    schedulers: Sequence[Scheduler], systems: Sequence[System], replicas: int
) -> PyTree:
    """Return the schedulers' first memories, with the axes (points, ..., replicas)."""
    by_point = [
        scheduler.init(as_float32(system))
        for scheduler, system in zip(schedulers, systems, strict=True)
    ]
    return jax.tree.map(lambda array: np.repeat(array[..., None], replicas, -1), stack(by_point))


def build_batch(
    schedulers: Sequence[Scheduler],
    systems: Sequence[System],
    seeds: Sequence[int],
    replicas: Sequence[int],
    observer: Observer,
    spare_bytes: int = 0,
    regrets: Sequence[PyTree] = (),
) -> BatchArrays:
    """Build a batch as it is before its first frame.

    Args:
        schedulers: One for each point. They may differ only in the values of their arrays.
        systems: One for each point, all of the same shape.
        seeds: One for all points, or one for each.
        replicas: The numbers of the replicas to run at every point.
        observer: What each rollout starts with, to count or log its slots.
        spare_bytes: The memory that the schedulers may use for a shared cache.
        regrets: For each point, the table of its control variate, if they have one.
    """
    shape = systems[0].shape
    keys = draws.replica_keys(seeds, replicas)
    draws_by_seed = draws.for_run_start(systems[0], keys)
    states = [
        _starting_state(scheduler, system, take_rows(draws_by_seed, point % len(seeds)))
        for point, (scheduler, system) in enumerate(zip(schedulers, systems, strict=True))
    ]
    schedulers, shared = schedulers[0].share(schedulers, shape, len(replicas), spare_bytes)
    rollouts = Rollout(
        state=replicas_last(stack(states)),
        memory=_starting_memory(schedulers, systems, len(replicas)),
        observer=for_every_rollout(observer, len(systems), len(replicas)),
    )
    if regrets:
        pairs = zip(schedulers, regrets, strict=True)
        schedulers = [dataclasses.replace(each, regrets=table) for each, table in pairs]
    arrays, statics = zip(*(scheduler.split() for scheduler in schedulers), strict=True)
    return BatchArrays(
        statics[0], stack(arrays), stack(systems), shared, replicas_last(keys), rollouts
    )
