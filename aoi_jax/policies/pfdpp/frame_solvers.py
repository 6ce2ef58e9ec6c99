"""Follow the frame policy by solving for it as the rollouts go, where no table serves."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PyTree

from aoi_jax.config import limits
from aoi_jax.model.action_space import picked_users
from aoi_jax.model.observation import Observation
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System, take_rows
from aoi_jax.policies.base.planner import Footprint
from aoi_jax.policies.base.scheduler import POINTS, REPLICAS, Decision, Scheduler
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.frame.induction import UNROLLED_ON_A_GPU, backward_induction
from aoi_jax.solvers.grid import Grid

_MOST_CACHE_BYTES = 200_000_000
_MOST_CACHED_SOLVES = 2**16


def _solve_bytes(grid: Grid) -> int:
    """The working arrays of one solve, and its picks before and after they are rearranged."""
    return grid.states * 8 * (3 + grid.action_count) + 2 * grid.cells


def _solving(grid: Grid, needs_xla: bool, **sizes: int) -> Footprint:
    # A system that is about to be refused can have more states than a float holds.
    seconds = 1e-9 * min(grid.states, limits.STATES)
    return Footprint(**sizes, states=grid.states, seconds=seconds, needs_xla=needs_xla)


class _Solver(Scheduler):
    terminal: Float[AnyArray, "..."]  # the value after a frame, for V = 1

    def for_gpu(self) -> Scheduler:
        """A cache would save a GPU some arithmetic, but make it wait for the host at each miss."""
        return EveryFrameSolver(self.terminal, on_gpu=True, first_backlog=self.first_backlog)

    def solve(
        self, grid: Grid, system: System, backlogs: Float[Array, " constraints"]
    ) -> Int8[Array, " cells"]:
        """One frame's picks."""
        prices = Prices(system.V[None], backlogs[:, None])
        terminal = system.V * self.terminal[..., None]
        return backward_induction(grid, system, prices, terminal)[1].ravel()


class EveryFrameSolver(_Solver):
    """The paper's method as written: each rollout solves each of its frames.

    On a CPU the solve is part of the compiled kernel, with a price in each lane. There it is the
    yardstick for the fast paths, so it keeps the unreachable states too.
    """

    item_bytes: ClassVar[int] = 8
    on_gpu: bool = field(default=False, metadata={"static": True})

    @staticmethod
    def footprint(shape: Shape, on_gpu: bool) -> Footprint:
        grid = Grid(shape, skips_unreachable=on_gpu)
        # XLA keeps the savings of unrolled slots until it writes their picks.
        kept = (
            16
            * grid.states
            * grid.action_count
            * min(shape.frame_length, UNROLLED_ON_A_GPU)
            * on_gpu
        )
        return _solving(grid, on_gpu, per_rollout=_solve_bytes(grid) + 2 * grid.cells + kept)

    def _grid(self, system: System) -> Grid:
        return Grid(system.shape, skips_unreachable=self.on_gpu, on_gpu=self.on_gpu)

    def init(self, system: System) -> PyTree:
        return np.zeros(self._grid(system).cells, np.int8)

    def start_frame(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        return self.solve(self._grid(system), system, seen.backlogs), shared

    def decide(self, system: System, seen: Observation, memory: PyTree, shared: PyTree) -> Decision:
        return picked_users(system.shape, memory[self._grid(system).cell_of(system, seen)]), memory


class _Cache(NamedTuple):
    """Solved frames, in the rows below `used`. A key is a point's number and its backlogs."""

    keys: Float[AnyArray, "rows key"]
    picks: Int8[AnyArray, "rows cells"]
    index: Int[AnyArray, " buckets"]  # from a key's hash to the row that may hold it
    used: Int[AnyArray, ""]


def _bucket(keys: Float[Array, "batch key"], buckets: int) -> Int[Array, " batch"]:
    mixed = jnp.zeros(len(keys), jnp.uint64)
    for column in lax.bitcast_convert_type(keys, jnp.uint64).T:
        mixed = (mixed ^ column ^ column >> 32) * np.uint64(0x9E3779B97F4A7C15)
    return ((mixed >> 32) % buckets).astype(jnp.int32)


class ReusingSolver(_Solver):
    """Virtual queues move on a lattice, so rollouts keep meeting frames that are already solved.

    A rollout's memory is the row of the shared cache that holds its frame.
    """

    couples_rollouts: ClassVar[bool] = True

    @staticmethod
    def footprint(shape: Shape) -> Footprint:
        grid = Grid.reachable(shape)
        row_bytes = 2 * grid.cells  # on the host and on the device
        fixed = _solve_bytes(grid) + row_bytes
        return _solving(grid, True, fixed=fixed, per_point=24 * grid.states, per_rollout=row_bytes)

    @classmethod
    def share(
        cls, batch: Sequence[Self], shape: Shape, replicas: int, spare_bytes: int
    ) -> tuple[Sequence[Self], PyTree]:
        grid = Grid.reachable(shape)
        cache_bytes = min(spare_bytes // 2, _MOST_CACHE_BYTES)
        spare_rows = min(cache_bytes // grid.cells, _MOST_CACHED_SOLVES)
        rows = len(batch) * replicas + spare_rows
        keys = np.zeros((rows, 1 + len(shape.constraints)))
        picks = np.zeros((rows, grid.cells), np.int8)
        return batch, _Cache(keys, picks, np.zeros(8 * rows, np.int32), np.int32(0))

    def init(self, system: System) -> PyTree:
        return np.int32(0)

    def start_frame(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        """All rollouts of the batch pool their virtual queues, so they agree on the new cache."""
        solvers, systems = lax.all_gather((self, system), POINTS)
        backlogs = lax.all_gather(lax.all_gather(seen.backlogs, REPLICAS), POINTS)
        rows, cache = solvers.look_up(systems, backlogs, shared)
        return rows[lax.axis_index(POINTS), lax.axis_index(REPLICAS)], cache

    def look_up(
        self, systems: System, by_rollout: Float[Array, "points replicas constraints"], cache: Any
    ) -> tuple[Int[Array, "points replicas"], _Cache]:
        """Each rollout's row, once the missing frames are solved. Arrays lead with points."""
        grid, buckets = Grid.reachable(systems.shape), len(cache.index)
        points = jnp.repeat(jnp.arange(len(by_rollout)), by_rollout.shape[1])
        backlogs = by_rollout.reshape(len(points), by_rollout.shape[2])
        keys = jnp.hstack([points[:, None], backlogs])
        # Starting afresh, rather than evicting, keeps every row in place until the frame is over.
        used = jnp.where(cache.used + len(keys) > len(cache.keys), 0, cache.used)
        rows = cache.index[_bucket(keys, buckets)]
        missing = (rows >= used) | (cache.keys[rows] != keys).any(axis=1)

        def solve_one(loop: tuple[Array, Array, _Cache]) -> tuple[Array, Array, _Cache]:
            # Few frames are missing at a time, so a batch of solves would mostly run empty.
            missing, rows, cache = loop
            chosen = missing.argmax()[None]
            solved = missing & (keys == keys[chosen]).all(axis=1)
            solver, system = take_rows((self, systems), points[chosen[0]])
            picks = solver.solve(grid, system, backlogs[chosen[0]])[None]
            after = _Cache(
                keys=lax.dynamic_update_slice_in_dim(cache.keys, keys[chosen], cache.used, 0),
                picks=lax.dynamic_update_slice_in_dim(cache.picks, picks, cache.used, 0),
                index=cache.index.at[_bucket(keys[chosen], buckets)].set(cache.used),
                used=cache.used + 1,
            )
            return missing & ~solved, jnp.where(solved, cache.used, rows), after

        start = missing, rows, cache._replace(used=used)
        _, rows, cache = lax.while_loop(lambda loop: loop[0].any(), solve_one, start)
        return rows.reshape(by_rollout.shape[:2]), cache

    def decide(self, system: System, seen: Observation, memory: PyTree, shared: PyTree) -> Decision:
        cell = Grid.reachable(system.shape).cell_of(system, seen)
        return picked_users(system.shape, shared.picks[memory, cell]), memory
