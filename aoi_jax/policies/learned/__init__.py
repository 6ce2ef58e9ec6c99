"""Approximate dynamic programming, for systems too large for the exact kind."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import jax.numpy as jnp
from jaxtyping import Float, PyTree
from pydantic import Field

from aoi_jax.config.schema.values import WholeNumber
from aoi_jax.model.actions import Priorities
from aoi_jax.model.identity import named_values
from aoi_jax.model.observation import Observation
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Footprint, Planner, Training
from aoi_jax.policies.learned import saved
from aoi_jax.policies.learned.network import Network
from aoi_jax.storage import records
from aoi_jax.storage.keys import digest
from aoi_jax.storage.records import Record

_REPLICAS_AT_ONCE = 16


class Learned(Planner):
    """Pick the largest `p G`, where a network gives a delivery's worth `G` from the state and Z/V.

    It is trained on each system for `steps` steps, or read from a `file` that training wrote.
    `seed` defaults to the config's.
    """

    fields_keyed_by_value = ("steps", "width", "seed", "file")
    steps: Annotated[WholeNumber, Field(ge=1, le=10**8)] = 30_000
    width: Annotated[WholeNumber, Field(ge=1, le=saved.MOST_WIDTH)] = 32
    seed: Annotated[WholeNumber, Field(ge=0, lt=2**63)] | None = None
    file: Path | None = None

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        training = 200 * max(1024, 16 * shape.users) * self.width + 200 * self.width**2
        sizes = training, 0, (48 if on_gpu else 24) * shape.users * self.width, 0
        seconds = 3e-9 * shape.users * self.width
        # A fixed size would leave a GPU idle, so there the last bits may depend on the batch.
        return Footprint(*sizes, 0 if on_gpu else _REPLICAS_AT_ONCE, seconds, needs_xla=True)

    def identity(self, system: System) -> str:
        return self.prepare(system).identity(system) if self.file else super().identity(system)

    def prepare(self, system: System) -> Planner:
        """Only for a `file`. Otherwise `training` puts the trained policy in this one's place."""
        return _Greedy(*saved.read(self.file or Path(), system))

    def training(self, system: System, seed: int) -> Training | None:
        if self.file is not None:
            return None
        seed = seed if self.seed is None else self.seed

        def run(report: Callable[[float], None]) -> Record:
            from aoi_jax.policies.learned.training import train  # optax is slow to import

            return saved.to_record(system, train(system, self.width, self.steps, seed, report))

        def finish(record: Record) -> tuple[Planner, bytes]:
            return _Greedy(*saved.from_record(record)), records.encode(record, saved.FORMAT_VERSION)

        _, *newer_options = named_values(self, ignoring=self.fields_keyed_by_value)
        key = digest(self.steps, self.width, seed, saved.describe(system), newer_options)
        return Training(key, run, finish)


class _Greedy(Planner):
    fields_keyed_by_value = ("network", "scale")
    network: Network
    scale: Float[AnyArray, ""]

    @property
    def width(self) -> int:
        return len(self.network.aoi.own.weight)

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        return Learned(width=self.width).footprint(shape, on_gpu)

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        priced = seen._replace(backlog=seen.backlog / jnp.maximum(system.V, 1e-20))
        return self.network(system, self.scale, priced).savings(seen), memory
