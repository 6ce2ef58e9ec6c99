"""The public interface of a scheduling policy."""

import equinox as eqx
from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System


class Policy(eqx.Module):
    """A scheduling rule for one rollout. The simulator compiles it and maps it over all rollouts.

    Only `step` is needed. Fields are hyperparameters: floats and arrays are traced, and the rest
    are static. Every method gets the `system`, whose fields are the parameters of one point.

    >>> class OldestFirst(Policy):
    ...     def step(self, system, seen, memory):
    ...         return Priorities(aoi=seen.age, deadline=seen.backlog), memory
    """

    def prepare(self, system: System) -> "Policy":
        """Do any work in plain Python for one system, and return the policy that will run."""
        return self

    def init(self, system: System) -> PyTree:
        """Return the memory that a rollout starts with: any pytree of arrays."""
        return None

    def start_frame(self, system: System, seen: Observation, memory: PyTree) -> PyTree:
        """Return the memory for a new frame, given what is `seen` in its first slot."""
        return memory

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        """Return every user's priority given what is `seen` in this slot, and the new memory."""
        name = type(self).__name__
        raise NotImplementedError(f"{name} needs a method step(self, system, seen, memory).")
