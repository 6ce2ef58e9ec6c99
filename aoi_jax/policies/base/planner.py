"""What a sweep needs to know of a policy before it runs."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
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
    """What a policy needs beyond the simulator's own. The first three are bytes."""

    fixed: int = 0
    per_point: int = 0
    per_rollout: int = 0
    states: int = 0  # of its dynamic program, if it has one
    fixed_replicas: int = 0  # if its rounding depends on the batch's size, the one size to run at
    seconds: float = 0  # of one CPU core, for a slot of one rollout
    needs_xla: bool = False  # whether it is known not to run on the compiled kernel


class RowWorkload(NamedTuple):
    """A row that is about to be simulated."""

    system: System
    frames: int
    replicas: int


class Training(NamedTuple):
    """Work that is too slow to repeat, so that a sweep does it once and stores it."""

    identity: str
    run: Callable[[Callable[[float], None]], Record]  # reports each share as it is done
    finish: Callable[[Record], tuple["Planner", bytes]]  # the trained policy, and its file


class Planner(Policy):
    """A built-in policy that tells the sweep about itself. Each default is the safe one."""

    ignores: ClassVar[tuple[str, ...]] = ()  # fields of the system that never change its picks
    supports_any_model: ClassVar[bool] = (
        False  # whether it works from the model's parts, whatever they are
    )
    supported_features: ClassVar[frozenset[str]] = (
        frozenset()
    )  # otherwise, the extensions that it allows for
    reacts_to_backlog: ClassVar[bool] = (
        True  # whether its AoI depends on where the virtual queues are
    )
    fields_keyed_by_value: ClassVar[
        tuple[str, ...]
    ] = ()  # those that version 0.1.0 keyed by value alone

    @property
    def needs_v(self) -> bool:
        return "V" not in self.ignores

    @property
    def missed_targets_before_0_4(self) -> bool:
        """If so, the rows of those releases are reused only where they met their targets."""
        return False

    @property
    def variant(self) -> Hashable:
        """Rows of one label can differ in options that change the program and its memory."""
        return tuple(getattr(self, name) for name in ("method", "width") if hasattr(self, name))

    def unsupported_feature(self, shape: Shape) -> str | None:
        """An extension in use that it would take no account of."""
        return next(
            (
                key
                for key in shape.features
                if not self.supports_any_model and key not in self.supported_features
            ),
            None,
        )

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        """`wide` is for running on a GPU."""
        return Footprint()

    def identity(self, system: System) -> str:
        """A key for all that decides its runs on a system, besides their length and draws."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        unnamed = [fields.pop(name) for name in self.fields_keyed_by_value]
        named = list(named_values(fields))
        return digest(type(self).__name__, unnamed, named, system_key(system, self.ignores))

    def training(self, system: System, seed: int) -> Training | None:
        return None

    def scheduler(self, system: System) -> Scheduler:
        return ByPriority(self.prepare(system))

    def extensible_scheduler(self, system: System) -> Scheduler:
        """For `simulate`, which can replace one that a run has outgrown."""
        return self.scheduler(system)

    def fastest_variant(self, work: Sequence[RowWorkload]) -> "Planner":
        """One with the same picks that is quickest for these rows, which differ in V and bounds."""
        return self


class WrappedPolicy(Planner):
    """Stands for a `Policy` that is no `Planner`, such as a user's own."""

    supports_any_model = True  # what it does about an extension is its author's affair
    policy: Policy

    @property
    def needs_v(self) -> bool:
        return is_built_in(type(self.policy))

    def prepare(self, system: System) -> Policy:
        return self.policy.prepare(system)
