"""`Planner`: what a sweep needs to know about a policy before it runs.

A row, below, is one policy at one point of a sweep. A rollout is one replica of a row.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from aoi_jax.model.identity import named_values, system_key
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.scheduler import ByPriority, Scheduler
from aoi_jax.storage.keys import digest
from aoi_jax.storage.records import Record
from aoi_jax.storage.source_version import is_built_in


class Footprint(NamedTuple):
    """An estimate of the memory and time that a policy needs, on top of the simulator's needs.

    Attributes:
        fixed: Bytes for a batch of rollouts, whatever its size.
        per_point: Bytes for each point of the sweep in the batch.
        per_rollout: Bytes for what each rollout remembers.
        working: Bytes for each rollout's temporary arrays, which only its device ever holds.
        states: The number of states in the policy's dynamic program, if it has one.
        fixed_replicas: If not 0, every batch runs exactly this many replicas. This is for a policy
            whose rounding depends on the size of the batch.
        seconds: The time that one CPU core takes for one slot of one rollout.
        needs_xla: Whether the policy is known to need XLA, because aoi_jax's own compiler does not
            support it.
    """

    fixed: int = 0
    per_point: int = 0
    per_rollout: int = 0
    working: int = 0
    states: int = 0
    fixed_replicas: int = 0
    seconds: float = 0
    needs_xla: bool = False


class Training(NamedTuple):
    """Preparation that is too slow to repeat, so that a sweep does it once and stores the result.

    Attributes:
        identity: A hash of everything that determines the result.
        run: Does the work, and returns the record to store. After each part of the work, it calls
            its argument with the fraction of the whole that this part was.
        finish: Turns that record into the trained policy and the content of its file.
    """

    identity: str
    run: Callable[[Callable[[float], None]], Record]
    finish: Callable[[Record], tuple["Planner", bytes]]


class Planner(Policy):
    """A policy that also describes itself to the sweep, and makes its own `Scheduler`.

    By default it takes every system, and is run again whenever any parameter changes.
    """

    # The fields of the system that never change the policy's actions. Rows that differ only in
    # these fields have the same `identity`, and so share one result.
    ignores: ClassVar[tuple[str, ...]] = ()
    # The values of the config's `access` under which it can run.
    supported_access: ClassVar[tuple[str, ...]] = ("scheduled",)
    # Whether its AoI depends on the lengths of the virtual queues, so that they must settle first.
    reacts_to_backlog: ClassVar[bool] = True

    @property
    def needs_v(self) -> bool:
        """Whether a config must give V, if its system has both AoI users and virtual queues."""
        return "V" not in self.ignores

    def unsupported_feature(self, shape: Shape) -> str | None:
        """Return a feature of the system that the policy would ignore, or None if there is none."""
        return None

    def refusal(self, system: System) -> str | None:
        """Say why the policy cannot run on a system whose features it takes, or return None.

        In the sentence, `{0}`, `{1}` and so on stand for the users' names.
        """
        return None

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        """Estimate the memory and time that the policy needs on a system of this shape."""
        return Footprint()

    def identity(self, system: System) -> str:
        """Hash all that determines the policy's runs on a system, except their length and draws."""
        options = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        system_part = system_key(system, self.ignores)
        return digest(type(self).__name__, list(named_values(options)), system_part)

    def scheduler(self, system: System) -> Scheduler:
        """Return what the simulator runs on this system. It must cover every length of Z."""
        return ByPriority(self.prepare(system))


class Learner(Planner):
    """A planner that may have to be trained before it can run."""

    def training(self, system: System, seed: int) -> Training | None:
        """Return the training that the policy needs for this system, or None if it needs none."""
        raise NotImplementedError


def training_of(planner: Planner, system: System, seed: int) -> Training | None:
    return planner.training(system, seed) if isinstance(planner, Learner) else None


class WrappedPolicy(Planner):
    """Makes a `Planner` of a plain `Policy`, such as one that a user wrote."""

    supported_access = ("scheduled", "random")
    policy: Policy

    @property
    def needs_v(self) -> bool:
        # A user's policy may well not read V, so its config does not have to give one.
        return is_built_in(type(self.policy))

    def prepare(self, system: System) -> Policy:
        return self.policy.prepare(system)
