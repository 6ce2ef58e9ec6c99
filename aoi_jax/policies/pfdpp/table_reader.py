"""Follow the frame policy by looking it up in the exact table over Z/V."""

from collections.abc import Hashable, Sequence
from dataclasses import field, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from aoi_jax.model.action_space import picked_users
from aoi_jax.model.observation import Observation
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Footprint
from aoi_jax.policies.base.scheduler import Decision, Scheduler
from aoi_jax.solvers.frame import table
from aoi_jax.solvers.grid import Grid

_USUAL_LAYERS = 32
_SPARE_BYTES = 32_000_000


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


class TableReader(Scheduler):
    """In a batch, all tables lie in one shared array, and each reader knows where its own begins.

    A rollout's memory is where its frame's layer begins, the frame's ratio Z/V, and the largest
    ratio so far.
    """

    is_extensible: ClassVar[bool] = True
    edges: Float[AnyArray, " edges"]
    entries: Int[AnyArray, "layers cells"] | None
    reach: Float[AnyArray, ""]
    first_layer: Int[AnyArray, ""]
    source: table.GrowingTable | None = field(default=None, metadata={"static": True})

    @staticmethod
    def footprint(shape: Shape) -> Footprint:
        """Layers are not known before a table is built, so allow for twice the usual number."""
        grid = Grid.reachable(shape)
        building = 1600 * grid.cells + 8 * grid.states**2 + 10**7
        per_point = 32 * _USUAL_LAYERS * grid.cells
        return Footprint(building, per_point, states=grid.states, seconds=1e-9)

    def batch_key(self) -> Hashable:
        return "table"

    @classmethod
    def share(
        cls, batch: Sequence[Self], shape: Shape, replicas: int, spare_bytes: int
    ) -> tuple[Sequence[Self], PyTree]:
        tables = {id(reader.entries): np.asarray(reader.entries) for reader in batch}
        starts = np.cumsum([0, *map(len, tables.values())])
        first_layers = dict(zip(tables, starts[:-1].astype(np.int32), strict=True))
        # Sizes are rounded up, so that batches with other tables use the same compiled code.
        cells, layers = Grid.reachable(shape).cells, int(starts[-1])
        usual = min(_USUAL_LAYERS * len(batch), _SPARE_BYTES // (8 * cells))
        shared = np.zeros((usual if layers <= usual else _power_of_two(layers), cells), np.int64)
        np.concatenate(list(tables.values()), out=shared[:layers])
        edges, readers = _power_of_two(max(_USUAL_LAYERS, *(len(own.edges) for own in batch))), []
        for own in batch:
            padded = np.append(own.edges, np.full(edges - len(own.edges), np.inf))
            readers.append(cls(padded, None, own.reach, first_layers[id(own.entries)]))
        return readers, shared.ravel()

    def init(self, system: System) -> PyTree:
        return np.int32(0), np.int64(0), np.int64(0)

    def extended_for(self, memory: PyTree) -> Scheduler | None:
        if (needed := float(memory[2].max().view(float))) <= self.reach or self.source is None:
            return None
        return replace(self, **self.source.up_to(needed)._asdict())

    def start_frame(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        layer, ratio = table.locate(self.edges, system.V, seen.backlog.sum())
        most = jnp.maximum(memory[2], ratio * (layer > 0))
        layer_start = (self.first_layer + layer) * Grid.reachable(system.shape).cells
        return (layer_start, ratio, most), shared

    def decide(self, system: System, seen: Observation, memory: PyTree, shared: PyTree) -> Decision:
        layer_start, ratio, _ = memory
        position = layer_start + Grid.reachable(system.shape).cell_of(system, seen)
        entry = shared.at[position].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return picked_users(system.shape, table.decide(entry, ratio)), memory
