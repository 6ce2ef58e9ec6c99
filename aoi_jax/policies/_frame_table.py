"""Follow the frame policy by looking it up in the exact table over Z/V."""

from collections.abc import Hashable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from aoi_jax.dp import table
from aoi_jax.dp.grid import Grid
from aoi_jax.model.dynamics import Observation
from aoi_jax.model.system import AnyArray, Shape, System
from aoi_jax.policies._interface import Footprint, Picker

_USUAL_LAYERS = 32
_SPARE_BYTES = 32_000_000


def table_footprint(shape: Shape) -> Footprint:
    """Layers are not known before a table is built, so this allows for twice the usual number."""
    grid = Grid.reachable(shape)
    layer_bytes = 8 * grid.states * shape.frame_length
    return Footprint(
        fixed=200 * layer_bytes + 8 * grid.states**2 + 10**7,
        per_point=4 * _USUAL_LAYERS * layer_bytes,
        states=grid.states,
    )


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


class TableReader(Picker):
    """In a batch, all tables lie in one shared array, and each reader knows where
    its own begins."""

    edges: Float[AnyArray, " edges"]
    entries: Int[AnyArray, "layers cells"] | None
    first_layer: Int[AnyArray, ""]
    first_backlog: Float[AnyArray, " deadline"]

    def _first_backlog(self, system: System) -> Float[np.ndarray, " deadline"]:
        return self.first_backlog

    def _batch_key(self) -> Hashable:
        return type(self)

    @classmethod
    def _share(
        cls, policies: Sequence[Self], shape: Shape, replicas: int, spare_bytes: int
    ) -> tuple[Sequence[Self], PyTree]:
        tables = {id(policy.entries): np.asarray(policy.entries) for policy in policies}
        starts = np.cumsum([0, *map(len, tables.values())])
        first_layers = dict(zip(tables, starts[:-1].astype(np.int32), strict=True))
        # Sizes are rounded up, so that batches with other tables use the same compiled code.
        cells = Grid.reachable(shape).states * shape.frame_length
        usual = min(_USUAL_LAYERS * len(policies), _SPARE_BYTES // (8 * cells))
        shared = np.zeros(
            (usual if starts[-1] <= usual else _power_of_two(int(starts[-1])), cells), np.int64
        )
        np.concatenate(list(tables.values()), out=shared[: starts[-1]])
        edges = np.full(
            (len(policies), _power_of_two(max(_USUAL_LAYERS, *(len(p.edges) for p in policies)))),
            np.inf,
        )
        for row, policy in zip(edges, policies, strict=True):
            row[: len(policy.edges)] = policy.edges
        readers = [
            cls(row, None, first_layers[id(policy.entries)], policy.first_backlog)
            for row, policy in zip(edges, policies, strict=True)
        ]
        return readers, shared.ravel()

    def init(self, system: System) -> PyTree:
        return np.int32(0), np.int64(0)

    def start_frame(self, system: System, seen: Observation, memory: PyTree) -> PyTree:
        backlog = seen.backlog[0] if system.shape.deadline_users else jnp.float64(0)
        layer, ratio = table.locate(self.edges, system.V, backlog)
        cells = Grid.reachable(system.shape).states * system.shape.frame_length
        return (self.first_layer + layer) * cells, ratio

    def _pick(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[Int[Array, ""], PyTree]:
        layer_start, ratio = memory
        position = layer_start + Grid.reachable(system.shape).flat_index(seen)
        entry = shared.at[position].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return table.decide(entry, ratio), memory
