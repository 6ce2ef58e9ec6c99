"""What the simulator runs: a policy that is ready for one system, and that names its pick."""

from collections.abc import Hashable, Sequence
from dataclasses import field
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from aoi_jax.model.actions import select_users
from aoi_jax.model.observation import Observation
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.policy import Policy

# The names of a batch's two axes under `vmap`, for a scheduler whose rollouts work together.
POINTS, REPLICAS = "points", "replicas"


class Scheduler(PytreeDataclass):
    """`memory` belongs to one rollout, and `shared` to a whole batch, for large tables."""

    is_extensible: ClassVar[bool] = False
    couples_rollouts: ClassVar[bool] = False  # whether it uses those axes, which only XLA has
    item_bytes: ClassVar[int] = 4  # of the numbers that most of its work is on
    first_backlog: Any = field(default=0.0, kw_only=True)  # where each virtual queue starts
    # A warning about its rows. `{0}`, `{1}`, ... stand for users' names.
    warning: str = field(default="", kw_only=True, metadata={"static": True})

    def batch_key(self) -> Hashable:
        """Schedulers can run in one batch if this is equal."""
        arrays, static = self.split()
        leaves, structure = jax.tree.flatten(static)
        return structure, *leaves, *((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arrays))

    def split(self) -> tuple[PyTree, Self]:
        """The traced and the static part. Plain floats are traced, as float32."""
        narrowed = jax.tree.map(lambda own: np.float32(own) if type(own) is float else own, self)
        return eqx.partition(narrowed, eqx.is_array)

    def for_gpu(self) -> "Scheduler":
        """A scheduler with the same picks that suits a GPU."""
        return self

    def extended_for(self, memory: PyTree) -> "Scheduler | None":
        """A larger one, if the memories of its rollouts show that they went beyond this one."""
        return None

    @classmethod
    def share(
        cls, batch: Sequence[Self], shape: Shape, replicas: int, spare_bytes: int
    ) -> tuple[Sequence[Self], PyTree]:
        """Split the schedulers of a batch into their own parts and the shared part."""
        return batch, None

    def init(self, system: System) -> PyTree:
        return None

    def start_frame(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        """The new `memory` and `shared`. The latter may change only if it `couples_rollouts`."""
        return memory, shared

    def decide(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> "Decision":
        raise NotImplementedError


Decision = tuple[Bool[Array, " users"], PyTree]  # who is picked, and the new memory


class ByPriority(Scheduler):
    """Runs a prepared `Policy`."""

    policy: Policy

    def init(self, system: System) -> PyTree:
        return self.policy.init(system)

    def start_frame(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        return self.policy.start_frame(system, seen, memory), shared

    def decide(self, system: System, seen: Observation, memory: PyTree, shared: PyTree) -> Decision:
        priorities, memory = self.policy.step(system, seen, memory)
        return select_users(system, priorities, seen.variables), memory


def sample_categorical(
    cumulative: Float[Array, " choices"], coin: Float[Array, ""]
) -> Int[Array, ""]:
    """The choice that a coin falls on; one past the last if the shares leave room for that."""
    return (cumulative <= coin).sum(dtype=jnp.int32)
