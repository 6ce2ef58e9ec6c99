"""A user's own policy, frozen as the program that JAX traces from it.

Source text would miss a changed helper, global or data file, and a second trace might differ from
the first. So the policy is traced once, its key is the hash of that trace, and that trace runs.
"""

import functools
import re
import uuid
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, PyTree

from aoi_jax.compiler.runtime import trace_generation
from aoi_jax.model.actions import Priorities, Restricted, select_users
from aoi_jax.model.observation import Observation, observe
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies.base.scheduler import ByPriority, Decision, Scheduler
from aoi_jax.simulation import episode
from aoi_jax.simulation.own_policy import mistakes
from aoi_jax.simulation.rollout import cast_like
from aoi_jax.storage.keys import digest


class Methods(NamedTuple):
    """Both take the policy's arrays, the system, what is seen and the memory, as flat arrays."""

    start_frame: core.ClosedJaxpr  # gives the memory
    step: core.ClosedJaxpr  # gives both kinds' priorities, who is allowed, and then the memory


class Program:
    """Two are equal if they compute the same. A trace cannot be pickled, but its key can."""

    def __init__(self, key: str, text_hash: str, methods: Methods | None = None) -> None:
        """The two hashes differ only if the program calls back into Python."""
        self.key, self.text_hash, self.methods = key, text_hash, methods

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.key, self.text_hash)


def _evaluate(method: core.ClosedJaxpr, *arguments: PyTree) -> list[Array]:
    given = zip(jax.tree.leaves(arguments), method.in_avals, strict=True)
    return core.jaxpr_as_fun(method)(*(jnp.asarray(array, kind.dtype) for array, kind in given))


class Traced(Scheduler):
    """Runs a `Program`, and so never calls the user's code."""

    program: Program = field(metadata={"static": True})
    arrays: list[AnyArray]  # those in the policy's fields
    first_memory: list[AnyArray]

    def init(self, system: System) -> PyTree:
        return self.first_memory

    def start_frame(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        assert self.program.methods is not None
        method = self.program.methods.start_frame
        return _evaluate(method, self.arrays, system, seen, memory), shared

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Restricted, PyTree]:
        assert self.program.methods is not None
        results = _evaluate(self.program.methods.step, self.arrays, system, seen, memory)
        return Priorities(*results[:2]).only(*results[2:4]), results[4:]

    def decide(self, system: System, seen: Observation, memory: PyTree, shared: PyTree) -> Decision:
        priorities, memory = self.step(system, seen, memory)
        return select_users(system, priorities, seen.variables), memory


def plain_arrays(tree: PyTree) -> list[Any]:
    """The leaves, with each typed random key as the integers that it holds."""
    leaves = jax.tree.leaves(tree)
    return [jax.random.key_data(leaf) if mistakes.is_key(leaf) else leaf for leaf in leaves]


def _rebuilt(arrays: Sequence[Array], example: PyTree) -> PyTree:
    """The inverse of `plain_arrays`."""
    leaves, structure = jax.tree.flatten(example)
    rebuilt = [
        jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf))
        if mistakes.is_key(leaf)
        else array
        for array, leaf in zip(arrays, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, rebuilt)


def _with_copied_constants(node: Any) -> Any:
    """A trace only refers to the NumPy arrays that it read, and their owner may overwrite them."""
    if isinstance(node, np.ndarray):
        return node.copy()
    if type(node) is tuple:
        return tuple(map(_with_copied_constants, node))
    if not isinstance(node, core.Jaxpr | core.ClosedJaxpr):
        return node
    jaxpr: Any = getattr(node, "jaxpr", node)
    equations = []
    for equation in jaxpr.eqns:
        parameters = {name: _with_copied_constants(part) for name, part in equation.params.items()}
        equations.append(equation.replace(params=parameters))
    constants = [
        array if mistakes.is_key(array) else np.array(array)
        for array in getattr(node, "consts", ())
    ]
    # In newer releases of JAX, the two classes are one.
    if isinstance(node, core.Jaxpr) and not constants:
        return jaxpr.replace(eqns=equations)
    return core.ClosedJaxpr(jaxpr.replace(eqns=equations), constants)


def what_is_seen(system: System) -> tuple[Observation, Observation]:
    """The shapes and types of what `start_frame` sees, and of what `step` sees."""

    def first_slot(backlog_type: Any, system: System) -> Observation:
        state, _, frame, _, slots_left = episode.begin(system, (jnp.uint32(0), jnp.uint32(0)))
        backlogs = jnp.zeros(len(system.shape.constraints), backlog_type)
        seen = observe(
            system, state.variables, backlogs, slots_left, frame, jnp.zeros(2, jnp.float32)
        )
        return seen.after(state.picked, state.delivered)

    exact, rounded = (
        jax.eval_shape(functools.partial(first_slot, backlog_type), as_float32(system))
        for backlog_type in (jnp.float64, jnp.float32)
    )
    return exact, rounded


def trace(
    scheduler: ByPriority,
    system: System,
    memory: PyTree,
    examples: tuple[Observation, Observation],
    warn: Callable[[str], None],
) -> Program:
    """Trace a prepared policy afresh, and check what it returns.

    As in a rollout, `start_frame` gets the system's numbers in float64, and `step` in float32.

    Raises:
        InputError: If the policy has a mistake.
    """
    arrays, static = scheduler.split()

    def call(method: str, fields: Any, system: System, seen: Observation, flat: Any) -> Any:
        policy = eqx.combine(_rebuilt(fields, arrays.policy), static.policy)
        return policy, mistakes.call(policy, method, system, seen, _rebuilt(flat, memory))

    def start_frame(fields: Any, system: System, seen: Observation, flat: Any) -> list[Array]:
        policy, started = call("start_frame", fields, system, seen, flat)
        mistakes.check_memory(policy, "start_frame", memory, started)
        return cast_like(plain_arrays(started), flat)

    def step(fields: Any, system: System, seen: Observation, flat: Any) -> list[Array]:
        policy, returned = call("step", fields, system, seen, flat)
        priorities = mistakes.check_step(policy, system, memory, returned)
        for message in mistakes.shared_priorities(policy, system, returned[0]):
            warn(message)
        masks = returned[0].allowed if isinstance(returned[0], Restricted) else (True, True)
        return [
            *(jnp.asarray(priority, jnp.float32) for priority in priorities),
            *(jnp.asarray(mask, bool) for mask in masks),
            *cast_like(plain_arrays(returned[1]), flat),
        ]

    fields, flat = plain_arrays(arrays.policy), list(map(np.asarray, plain_arrays(memory)))
    systems, traces, texts = (system, as_float32(system)), [], []
    for function, numbers, seen in zip((start_frame, step), systems, examples, strict=True):
        with trace_generation(uuid.uuid4()):
            traced = jax.make_jaxpr(function)(fields, numbers, seen, flat)
        traces.append(traced := _with_copied_constants(traced))
        # Unlike a printed trace, the lowered text holds every constant in full.
        inputs = (jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in traced.in_avals)
        # Without the unused inputs, it would not say which of two alike ones is read.
        as_function = jax.jit(core.jaxpr_as_fun(traced), keep_unused=True)
        texts.append(as_function.lower(*inputs).as_text())
    # What a Python callback does cannot be seen, so its results are never reused.
    calls_python = any(re.search(r"custom_call @\w*callback", text) for text in texts)
    key = uuid.uuid4().hex if calls_python else digest(texts)
    return Program(key, digest(texts), Methods(*traces))
