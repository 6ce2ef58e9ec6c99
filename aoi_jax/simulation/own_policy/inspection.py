"""Look a user's own policy over before it runs: its mistakes, its back end, and its key."""

import dataclasses
import pickle
import random
import threading
import uuid
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from aoi_jax.compiler.runtime import on_cpu_in_float64, trace_generation
from aoi_jax.errors import InputError, NotConverged, RunError
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies.base import user_code
from aoi_jax.policies.base.planner import Footprint, Planner, WrappedPolicy
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.scheduler import ByPriority, Scheduler
from aoi_jax.simulation.backend_choice import refusal
from aoi_jax.simulation.own_policy import mistakes
from aoi_jax.simulation.own_policy.traced_policy import (
    Program,
    Traced,
    plain_arrays,
    trace,
    what_is_seen,
)
from aoi_jax.simulation.own_policy.trial import Trial, unsupported_operation
from aoi_jax.storage.keys import Memo, digest
from aoi_jax.storage.source_version import is_built_in

_COMPILED_METHODS = "init", "start_frame", "step"
_programs_on_this_worker = Memo(64)
_user_code_lock = threading.Lock()  # threads share the globals that `prepare` may set


def needs_inspection(planner: Planner) -> bool:
    """The code of the other policies is the package's, which every key covers."""
    return isinstance(planner, WrappedPolicy) or not is_built_in(type(planner))


def _as_given(planner: Planner) -> Policy:
    return planner.policy if isinstance(planner, WrappedPolicy) else planner


def _overrides(policy: Policy, *methods: str) -> bool:
    """Whether any of these methods is the user's own code."""
    found = (getattr(type(policy), name) for name in methods if hasattr(policy, name))
    return not all(map(is_built_in, found))


def _refuse_unused(planner: Planner, *methods: str) -> None:
    """For methods that the built-in parent of a subclass never calls."""
    for method in (name for name in methods if _overrides(planner, name)):
        parent = next(filter(is_built_in, type(planner).__mro__)).__name__
        fault = f"would never run, since {parent} picks from tables of its own here."
        raise InputError(
            mistakes.fault(planner, method, f"{fault} Subclass aoi_jax.Policy instead.")
        )


def _prepare(planner: Planner, system: System) -> tuple[ByPriority, PyTree] | None:
    """The policy that will run and its first memory. None if it does not pick by priorities."""
    kind, given = type(planner), _as_given(planner)
    if kind.scheduler is not Planner.scheduler and not _overrides(planner, "scheduler"):
        _refuse_unused(planner, "prepare", *_COMPILED_METHODS)
    if kind.training is not Planner.training and not _overrides(planner, "training"):
        _refuse_unused(planner, *_COMPILED_METHODS)
    if (kind.extensible_scheduler, kind.training) != (
        Planner.extensible_scheduler,
        Planner.training,
    ):
        return None
    if kind.scheduler is Planner.scheduler:
        scheduler = ByPriority(mistakes.call(given, "prepare", system))
        if not isinstance(scheduler.policy, type(given)) and not _overrides(given, "prepare"):
            _refuse_unused(planner, *_COMPILED_METHODS)
    else:
        try:
            scheduler = mistakes.call(given, "scheduler", system)
        except NotConverged:  # the sweep will meet this again, and leave the row empty
            return None
    if type(scheduler) is not ByPriority:
        return None
    if not isinstance(scheduler.policy, Policy):
        text = "returns no policy. End it with `return self`, or with a changed copy."
        raise InputError(mistakes.fault(given, "prepare", text))
    memory = mistakes.call(scheduler.policy, "init", as_float32(system))
    mistakes.check_memory(scheduler.policy, "init", memory, memory)
    return scheduler, memory


class Inspected(Planner):
    """A user's own policy at one point. What runs is the very program that its key was made of."""

    supports_any_model = True
    planner: Planner  # as the user gave it
    prepared: tuple[ByPriority, PyTree]
    traced: Traced
    needs_xla: bool

    @property
    def needs_v(self) -> bool:
        return self.planner.needs_v

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        needs = self.planner.footprint(shape, on_gpu)
        return needs._replace(needs_xla=needs.needs_xla or self.needs_xla)

    def identity(self, system: System) -> str:
        return digest(self.traced.program.key, self.traced)

    def scheduler(self, system: System) -> Scheduler:
        if (program := self.traced.program).methods is None:  # it has travelled to a worker
            program = _programs_on_this_worker.get(program, lambda: self._trace_again(system))
        return dataclasses.replace(self.traced, program=program)

    @on_cpu_in_float64
    def _trace_again(self, system: System) -> Program:
        """Raises a RunError unless the code and files of this worker give the same program."""
        expected, examples = self.traced.program, what_is_seen(system)
        with _user_code_lock, trace_generation(uuid.uuid4()):
            if _overrides(_as_given(self.planner), "prepare", "scheduler", "init"):
                _prepare(self.planner, system)  # only for the globals that it may set
            program = trace(self.prepared[0], system, self.prepared[1], examples, lambda _: None)
        if program.text_hash != expected.text_hash:
            raise RunError(
                f"{type(_as_given(self.planner)).__name__} computes something else on a worker than"
                " here. A module or data file that it uses differs there, or the release of JAX"
                f" does (it has {jax.__version__}). Make them the same, and restart the workers."
            )
        return program


class _Examined(NamedTuple):
    program: Program
    needs_xla: bool
    trial: Trial


def _host_random_state() -> bytes:
    return pickle.dumps((np.random.get_state(), random.getstate()))


class Inspector:
    """Code can change between sweeps, so each needs a new one."""

    def __init__(self, wants_kernel: bool = False) -> None:
        """With `wants_kernel`, it warns of a policy that the compiler refuses."""
        self._wants_kernel, self._sweep = wants_kernel, uuid.uuid4().hex
        self.warning_messages: dict[str, None] = {}  # in order, and each once
        self._examples: dict[Shape, tuple[Observation, Observation]] = {}
        self._programs: dict[Hashable, Program] = {}
        self._examined: dict[Hashable, _Examined] = {}

    def _warn(self, message: str) -> None:
        self.warning_messages[message] = None

    def _trace_twice(self, policy: Policy, trace_once: Callable[[], Program]) -> Program:
        before, program, again = _host_random_state(), trace_once(), trace_once()
        if before != _host_random_state() or program.text_hash != again.text_hash:
            text = (
                "it draws with NumPy or `random`. That happens once, as it is compiled, so every"
                " slot gets the same number. Use seen.coins, or a jax.random key in the memory."
            )
            self._warn(mistakes.fault(policy, "step", text))
        np.random.set_state(pickle.loads(before)[0])
        return program

    def _program(
        self, given: Policy, scheduler: ByPriority, system: System, memory: PyTree
    ) -> Program:
        if system.shape not in self._examples:
            self._examples[system.shape] = what_is_seen(system)

        def trace_once() -> Program:
            return trace(scheduler, system, memory, self._examples[system.shape], self._warn)

        if (kind := (scheduler.batch_key(), system.shape)) not in self._programs:
            self._programs[kind] = self._trace_twice(scheduler.policy, trace_once)
        elif _overrides(given, "prepare", "scheduler") or _overrides(scheduler.policy, "init"):
            return trace_once()  # for this point, that code may have set a global or written a file
        return self._programs[kind]

    def _examine(self, policy: Policy, traced: Traced, system: System) -> _Examined:
        unsupported = unsupported_operation(traced, system, self._examples[system.shape][1])
        if unsupported and self._wants_kernel:
            self._warn(f"{type(policy).__name__} {refusal(unsupported)}")
        return _Examined(traced.program, bool(unsupported), Trial(traced, system))

    @on_cpu_in_float64
    def inspect(self, planner: Planner, system: System) -> tuple[Planner, str]:
        """The policy to run at one point, and a hash of its code.

        A subclass of `pfdpp` or the like has no program to hash. It gets a name that only this
        sweep has, so that its rows are never reused.

        Raises:
            InputError: If the policy has a mistake.
        """
        with user_code.noting_imports():
            with trace_generation(self._sweep):
                prepared = _prepare(planner, system)
            if prepared is None:
                return planner, digest(self._sweep, id(type(planner)))
            scheduler, memory = prepared
            program = self._program(_as_given(planner), scheduler, system, memory)
        traced = _frozen(scheduler, memory, program)
        if (kind := (traced.batch_key(), system.shape)) not in self._examined:
            self._examined[kind] = self._examine(scheduler.policy, traced, system)
        program, needs_xla, trial = self._examined[kind]
        traced = dataclasses.replace(traced, program=program)  # equal programs are kept once
        for text in trial.findings(traced, system):
            self._warn(mistakes.fault(scheduler.policy, "step", text))
        return Inspected(planner, prepared, traced, needs_xla), program.key


def _frozen(scheduler: ByPriority, memory: PyTree, program: Program) -> Traced:
    """With copies of the policy's arrays, which the next call of `prepare` may overwrite."""

    def copies(tree: PyTree) -> list[Any]:
        return [np.array(array) for array in plain_arrays(tree)]

    return Traced(
        program,
        copies(scheduler.split()[0].policy),
        copies(memory),
        first_backlog=np.array(scheduler.first_backlog),
        warning=scheduler.warning,
    )
