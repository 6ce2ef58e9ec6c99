"""The interface between a scheduling policy and the simulator."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from aoi_jax.model.dynamics import Observation, Priorities, over_users, pick
from aoi_jax.model.system import Shape, System, identity
from aoi_jax.records import Record
from aoi_jax.runtime import digest


class Footprint(NamedTuple):
    """The bytes that a policy needs beyond the simulator's own."""

    fixed: int = 0
    per_point: int = 0
    per_rollout: int = 0
    states: int = 0  # of its dynamic program, if it has one
    fixed_replicas: int = (
        0  # if its rounding depends on the batch's size, the one size to run it at
    )


class Training(NamedTuple):
    """Work that is too slow to repeat, so that a sweep does it once and stores it."""

    identity: str
    run: Callable[[Callable[[float], None]], Record]  # reports each share as it is done
    finish: Callable[[Record], tuple["Policy", bytes]]  # the trained policy, and its file


class Policy(eqx.Module):
    """A scheduling rule for one rollout. The simulator compiles it and maps it over all rollouts.

    Only `step` is needed. Fields are hyperparameters: floats and arrays are
    traced, the rest static.

    >>> class OldestFirst(Policy):
    ...     def step(self, system, seen, memory):
    ...         return Priorities(aoi=seen.age, deadline=seen.backlog), memory
    """

    _uses_v: ClassVar[bool] = False

    def prepare(self, system: System) -> "Policy":
        """Do any work in plain Python for one system, and return the policy that will run."""
        return self

    def init(self, system: System) -> PyTree:
        """The memory that a rollout starts with."""
        return None

    def start_frame(self, system: System, seen: Observation, memory: PyTree) -> PyTree:
        """Update the memory before a frame's first slot."""
        return memory

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        """Every user's priority in this slot, and the new memory."""
        raise NotImplementedError(
            f"{type(self).__name__} needs a method step(self, system, seen, memory)."
        )

    # The rest is private: hooks for built-in policies that share large tables between rollouts.

    def _footprint(self, shape: Shape) -> Footprint:
        return Footprint()

    def _first_backlog(self, system: System) -> Float[np.ndarray, " deadline"]:
        return np.zeros(system.shape.deadline_users)

    def _batch_key(self) -> Hashable:
        """Prepared policies can run in one batch if this is equal."""
        arrays, static = split_policy(self)
        leaves, structure = jax.tree.flatten(static)
        return (
            structure,
            tuple(leaves),
            tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arrays)),
        )

    def _identity(self, system: System) -> str:
        """All that decides a built-in policy's runs on a system, besides their length and draws."""
        problem = identity(system, ignoring=() if self._uses_v else ("V", "discount"))
        return digest(type(self).__name__, self, problem)

    def _training(self, system: System, seed: int) -> Training | None:
        return None

    @classmethod
    def _share(
        cls, policies: Sequence[Self], shape: Shape, replicas: int, spare_bytes: int
    ) -> tuple[Sequence["Policy"], PyTree]:
        """Split the prepared policies of a batch into their own parts and one common part."""
        return policies, None

    def _start_frames(
        self, systems: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        """`start_frame` for a whole batch. `self` and `systems` lead with an axis of points."""

        def start(policy: Policy, system: System, seen: Observation, memory: PyTree) -> PyTree:
            return policy.start_frame(system, seen, memory)

        return over_rollouts(start)(self, systems, seen, memory), shared

    def _pick(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[Int[Array, ""], PyTree]:
        """The number of the picked user, and the new memory."""
        priorities, memory = self.step(system, seen, memory)
        return pick(system.shape, priorities, seen.queue), memory


class Planner(Policy):
    """A built-in policy that only prepares another, and so has no `step`."""


class Picker(Policy):
    """A prepared built-in policy that names the user itself, in `_pick`, and so has no `step`."""


def split_policy(policy: Policy) -> tuple[PyTree, Policy]:
    """The traced and the static part. Plain floats are traced, as float32."""
    policy = jax.tree.map(lambda leaf: np.float32(leaf) if type(leaf) is float else leaf, policy)
    return eqx.partition(policy, eqx.is_array)


def over_rollouts(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function of (policy, system, *more) over points, and `more` over replicas too."""

    def mapped(policies: Policy, systems: System, *more: PyTree) -> PyTree:
        def point(policy: Policy, system: System, *more: PyTree) -> PyTree:
            return jax.vmap(lambda *rollout: function(policy, system, *rollout))(*more)

        return eqx.filter_vmap(point)(policies, systems, *more)

    return mapped


def draw(cumulative: Float[Array, " choices"], coin: Float[Array, ""]) -> Int[Array, ""]:
    """The choice that a coin falls on; one past the last if the shares leave room for that."""
    return (
        over_users("sum", (cumulative <= coin).astype(jnp.int32))
        if len(cumulative)
        else jnp.int32(0)
    )


def against_backlog(
    system: System, seen: Observation, aoi_index: Float[Array, " aoi"]
) -> Priorities:
    """Drift plus penalty: V times an AoI index competes with `Z p`."""
    return Priorities(
        system.V * aoi_index, seen.backlog.astype(jnp.float32) * seen.deadline_success
    )
