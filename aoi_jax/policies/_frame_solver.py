"""Follow the frame policy by solving for it as the rollouts go, where no table serves."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8, PyTree

from aoi_jax.dp.backup import Prices
from aoi_jax.dp.frame import sweep_frame
from aoi_jax.dp.grid import Grid
from aoi_jax.model.dynamics import Observation
from aoi_jax.model.system import AnyArray, Shape, System
from aoi_jax.policies._interface import Footprint, Picker

_MOST_CACHE_BYTES = 200_000_000
_MOST_CACHED_SOLVES = 2**16


def solve_bytes(grid: Grid) -> int:
    """The working arrays of one solve, and its picks before and after they are rearranged."""
    return grid.states * (8 * (3 + grid.shape.users) + 2 * grid.shape.frame_length)


def _solves_at_once(grid: Grid) -> int:
    return 8 if grid.states <= 50_000 else 1


class _Solver(Picker):
    terminal: Float[AnyArray, "*between"]  # the value after a frame, for V = 1
    first_backlog: Float[AnyArray, " deadline"]

    def _first_backlog(self, system: System) -> Float[np.ndarray, " deadline"]:
        return self.first_backlog

    def _solve(
        self,
        grid: Grid,
        systems: System,
        points: Int[Array, " batch"],
        backlog: Float[Array, "batch deadline"],
    ) -> Int8[Array, "batch cells"]:
        system, terminal = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf[points], 0, -1), (systems, self.terminal)
        )
        _, picks = sweep_frame(grid, system, Prices(system.V, backlog.T), system.V * terminal)
        return picks.reshape(-1, len(points)).T


class EveryFrameSolver(_Solver):
    """The paper's method as written, on the full grid: the yardstick for the fast paths."""

    @staticmethod
    def footprint(shape: Shape) -> Footprint:
        grid = Grid.full(shape)
        return Footprint(
            per_rollout=solve_bytes(grid) + 2 * grid.states * shape.frame_length, states=grid.states
        )

    def init(self, system: System) -> PyTree:
        return np.zeros(Grid.full(system.shape).states * system.shape.frame_length, np.int8)

    def _start_frames(
        self, systems: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        def solve_point(point: Int[Array, ""]) -> Int8[Array, "replicas cells"]:
            return self._solve(
                Grid.full(systems.shape),
                systems,
                jnp.full(memory.shape[1], point),
                seen.backlog[point],
            )

        return lax.map(solve_point, jnp.arange(len(memory))), shared

    def _pick(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[Int[Array, ""], PyTree]:
        return memory[Grid.full(system.shape).flat_index(seen)].astype(jnp.int32), memory


class _Cache(NamedTuple):
    """Solved frames, in rows up to `used`. `index` maps a key's hash to the row
    that may hold it."""

    keys: Float[AnyArray, "rows point_and_backlog"]
    picks: Int8[AnyArray, "rows cells"]
    index: Int[AnyArray, " buckets"]
    used: Int[AnyArray, ""]


def _bucket(keys: Float[Array, "batch width"], buckets: int) -> Int[Array, " batch"]:
    mixed = jnp.zeros(len(keys), jnp.uint64)
    for column in lax.bitcast_convert_type(keys, jnp.uint64).T:
        mixed = (mixed ^ column ^ column >> 32) * np.uint64(0x9E3779B97F4A7C15)
    return ((mixed >> 32) % buckets).astype(jnp.int32)


class ReusingSolver(_Solver):
    """Virtual queues move on a lattice, so rollouts keep meeting frames that are already solved."""

    @staticmethod
    def footprint(shape: Shape) -> Footprint:
        grid = Grid.reachable(shape)
        row_bytes = 2 * grid.states * shape.frame_length  # on the host and on the device
        fixed = _solves_at_once(grid) * (solve_bytes(grid) + row_bytes)
        return Footprint(
            fixed=fixed, per_point=24 * grid.states, per_rollout=row_bytes, states=grid.states
        )

    @classmethod
    def _share(
        cls, policies: Sequence[Self], shape: Shape, replicas: int, spare_bytes: int
    ) -> tuple[Sequence[Self], PyTree]:
        grid = Grid.reachable(shape)
        cells = grid.states * shape.frame_length
        spare_rows = min(min(spare_bytes // 2, _MOST_CACHE_BYTES) // cells, _MOST_CACHED_SOLVES)
        rows = len(policies) * replicas + _solves_at_once(grid) + spare_rows
        keys = np.zeros((rows, 1 + shape.deadline_users))
        return policies, _Cache(
            keys, np.zeros((rows, cells), np.int8), np.zeros(8 * rows, np.int32), np.int32(0)
        )

    def init(self, system: System) -> PyTree:
        return np.int32(0)

    def _start_frames(
        self, systems: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        grid, cache = Grid.reachable(systems.shape), shared
        at_once, buckets = _solves_at_once(grid), len(cache.index)
        points = jnp.repeat(jnp.arange(len(memory)), memory.shape[1])
        backlog = seen.backlog.reshape(len(points), systems.shape.deadline_users)
        keys = jnp.hstack([points[:, None], backlog])
        # Starting afresh, rather than evicting, keeps every row in place until the frame is over.
        used = jnp.where(cache.used + len(keys) + at_once > len(cache.keys), 0, cache.used)
        rows = cache.index[_bucket(keys, buckets)]
        missing = (rows >= used) | (cache.keys[rows] != keys).any(axis=1)

        def solve_some(
            loop: tuple[Bool[Array, " rollouts"], Int[Array, " rollouts"], _Cache],
        ) -> tuple[Array, Array, _Cache]:
            missing, rows, cache = loop
            (chosen,) = jnp.nonzero(missing, size=at_once, fill_value=missing.argmax())
            same = (keys[:, None] == keys[chosen]).all(axis=-1)
            rows = jnp.where(
                missing & same.any(axis=1), cache.used + same.argmax(axis=1), rows
            ).astype(jnp.int32)
            picks = self._solve(grid, systems, points[chosen], backlog[chosen])
            cache = _Cache(
                keys=lax.dynamic_update_slice_in_dim(cache.keys, keys[chosen], cache.used, 0),
                picks=lax.dynamic_update_slice_in_dim(cache.picks, picks, cache.used, 0),
                index=cache.index.at[_bucket(keys[chosen], buckets)].set(rows[chosen]),
                used=rows[chosen].max() + 1,
            )
            return missing & ~same.any(axis=1), rows, cache

        _, rows, cache = lax.while_loop(
            lambda loop: loop[0].any(), solve_some, (missing, rows, cache._replace(used=used))
        )
        return rows.reshape(memory.shape), cache

    def _pick(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[Int[Array, ""], PyTree]:
        return (
            shared.picks[memory, Grid.reachable(system.shape).flat_index(seen)].astype(jnp.int32),
            memory,
        )
