"""A batch of rollouts, points by replicas, on the host."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from aoi_jax.compiler.threefry import Words
from aoi_jax.model.pytrees import stack
from aoi_jax.model.step import first_state
from aoi_jax.model.system import System, as_float32, by_constraint, take_rows
from aoi_jax.policies.base.scheduler import Scheduler
from aoi_jax.simulation import draws
from aoi_jax.simulation.rollout import Observer, Rollout


class Batch(NamedTuple):
    """Arrays lead with an axis of points, and those that differ by replica end with that axis."""

    static: Scheduler  # what the schedulers hold besides arrays, which is the same for all
    schedulers: PyTree  # their arrays
    systems: System
    shared: PyTree  # with no axis of points
    keys: Words  # if all points have one seed, their axis has length 1
    rollouts: Rollout

    @property
    def points(self) -> int:
        return len(self.systems.V)

    @property
    def replicas(self) -> int:
        return self.keys[0].shape[-1]


def replicas_last(arrays: PyTree) -> PyTree:
    """From (points, replicas, ...) to (points, ..., replicas)."""
    return jax.tree.map(lambda array: np.moveaxis(np.asarray(array), 1, -1), arrays)


def for_every_rollout(arrays: PyTree, points: int, replicas: int) -> PyTree:
    """One rollout's arrays, repeated without being copied."""
    return jax.tree.map(
        lambda array: np.broadcast_to(array[..., None], (points, *array.shape, replicas)), arrays
    )


def set_up(
    schedulers: Sequence[Scheduler],
    systems: Sequence[System],
    seeds: Sequence[int],
    replicas: Sequence[int],
    observer: Observer,
    spare_bytes: int = 0,
) -> Batch:
    """The batch before its first frame. The schedulers may differ only in their arrays."""
    shape, states = systems[0].shape, []
    keys = draws.pair_keys(draws.replica_keys(seeds, replicas), shape)
    first_draws = draws.for_run_start(systems[0], keys)
    for point, (scheduler, system) in enumerate(zip(schedulers, systems, strict=True)):
        state = first_state(system, take_rows(first_draws, point % len(seeds)))
        in_packets = by_constraint(
            system, np.zeros(len(shape.constraints)) + scheduler.first_backlog
        )
        backlogs = zip(state.backlogs, in_packets, system.constraints, strict=True)
        in_units = tuple(zero + np.rint(packets * limit.unit) for zero, packets, limit in backlogs)
        states.append(state._replace(backlogs=in_units))
    schedulers, shared = schedulers[0].share(schedulers, shape, len(replicas), spare_bytes)
    pairs = zip(schedulers, systems, strict=True)
    by_point = stack([scheduler.init(as_float32(system)) for scheduler, system in pairs])
    memory = jax.tree.map(lambda array: np.repeat(array[..., None], len(replicas), -1), by_point)
    observers = for_every_rollout(observer, len(systems), len(replicas))
    rollouts = Rollout(replicas_last(stack(states)), memory, observers)
    arrays, statics = zip(*(scheduler.split() for scheduler in schedulers), strict=True)
    return Batch(statics[0], stack(arrays), stack(systems), shared, replicas_last(keys), rollouts)
