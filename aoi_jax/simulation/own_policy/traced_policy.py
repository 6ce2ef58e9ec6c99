"""Record a user's policy as the program that JAX traces from it.

To *trace* a function, JAX calls it with placeholders for its arrays, and records every operation
and constant. The record is called a *jaxpr*.

Stored results need a key that changes whenever the policy does. A hash of its source text would
miss a changed helper, global or data file, and a second trace might differ from the first. So the
key is the hash of one trace, and that same trace is what runs.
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

from aoi_jax.compiler.frozen_trace import fresh_trace, is_random_key, lowered_text
from aoi_jax.model.actions import Priorities, Restricted, WithActions, choose_actions, ways_by_user
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.observation import Observation, observe
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.scheduler import Decision, Scheduler
from aoi_jax.simulation import episode
from aoi_jax.simulation.own_policy import mistakes
from aoi_jax.simulation.own_policy.preparation import Prepared
from aoi_jax.simulation.rollout import cast_like
from aoi_jax.storage.keys import digest

_PYTHON_CALLBACK = re.compile(r"custom_call @\w*callback")


class Methods(NamedTuple):
    """The traces of a policy's two compiled methods.

    Each takes the arrays of the policy, the system, the observation and the memory, in one list.
    """

    start_frame: core.ClosedJaxpr  # It returns the memory.
    # It returns two arrays of priorities, two masks, two arrays of actions if the policy calls
    # `using`, and then the memory.
    step: core.ClosedJaxpr


class Program:
    """A policy's traces and their hash. Two programs are equal if their keys are.

    Args:
        key: What stored results are keyed by. It is `text_hash`, unless the program calls back into
            Python, and then it is random.
        text_hash: The hash of the traces.
        methods: The traces. They cannot be pickled, so an unpickled program has None.
    """

    def __init__(self, key: str, text_hash: str, methods: Methods | None = None) -> None:
        self.key = key
        self.text_hash = text_hash
        self.methods = methods

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.key, self.text_hash)


def _with_system(seen: Observation, system: Any) -> Observation:
    """A trace takes the system once, as an argument of its own, and so `seen` enters without it.

    The coins by which users decide to send are left out too, since a policy may not foresee them.
    """
    return seen._replace(system=system, send_coins=None)


def _evaluate(method: core.ClosedJaxpr, *arguments: PyTree) -> list[Array]:
    """Run a trace, with each argument cast to the type that it was traced for."""
    inputs = [
        jnp.asarray(array, traced_type.dtype)
        for array, traced_type in zip(jax.tree.leaves(arguments), method.in_avals, strict=True)
    ]
    return core.jaxpr_as_fun(method)(*inputs)


class Traced(Scheduler):
    """A scheduler that runs a `Program`, and so never calls the user's methods."""

    program: Program = field(metadata={"static": True})
    arrays: list[AnyArray]  # The arrays in the policy's fields.
    first_memory: list[AnyArray]

    def init(self, system: System) -> PyTree:
        return self.first_memory

    def start_frame(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        assert self.program.methods is not None
        method = self.program.methods.start_frame
        return _evaluate(method, self.arrays, system, _with_system(seen, None), memory), shared

    def step(
        self, system: System, seen: Observation, memory: PyTree
    ) -> tuple[Restricted | WithActions, PyTree]:
        assert self.program.methods is not None
        method = self.program.methods.step
        outputs = _evaluate(method, self.arrays, system, _with_system(seen, None), memory)
        choice_size = len(outputs) - len(self.first_memory)
        aoi, deadline, aoi_allowed, deadline_allowed, *actions = outputs[:choice_size]
        restricted = Priorities(aoi, deadline).only(aoi_allowed, deadline_allowed)
        return restricted.using(*actions) if actions else restricted, outputs[choice_size:]

    def decide(self, system: System, seen: Observation, memory: PyTree, shared: PyTree) -> Decision:
        choice, memory = self.step(system, seen, memory)
        return choose_actions(system, choice, seen.variables, seen.send_coins), memory


def _flatten(tree: PyTree) -> list[Any]:
    """List the arrays in a pytree, with each typed random key as the integers that it holds."""
    leaves = jax.tree.leaves(tree)
    return [jax.random.key_data(leaf) if is_random_key(leaf) else leaf for leaf in leaves]


def _unflatten(arrays: Sequence[Array], example: PyTree) -> PyTree:
    """Undo `_flatten`, to get a pytree with the structure and the typed keys of an example."""
    leaves, structure = jax.tree.flatten(example)
    rebuilt = [
        jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf))
        if is_random_key(leaf)
        else array
        for array, leaf in zip(arrays, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, rebuilt)


def freeze(prepared: Prepared, program: Program) -> Traced:
    """Return a scheduler that runs a program with a prepared policy's arrays.

    It copies those arrays, because the next call of the user's `prepare` may overwrite them.
    """
    scheduler = prepared.scheduler
    scheduler_arrays, _ = scheduler.split()
    return Traced(
        program,
        [np.array(array) for array in _flatten(scheduler_arrays.policy)],
        [np.array(array) for array in _flatten(prepared.first_memory)],
        first_backlog=np.array(scheduler.first_backlog),
        warning=scheduler.warning,
    )


class ExampleObservations(NamedTuple):
    """The shapes and types, without values, of what each compiled method sees."""

    start_frame: Observation  # Its virtual queues are in float64.
    step: Observation  # Its virtual queues are in float32.


def example_observations(system: System) -> ExampleObservations:
    """Find the shapes and types that a policy sees in a rollout of this system."""

    def first_observation(backlog_type: Any, system: System) -> Observation:
        state, _, frame, _, slots_left = episode.begin(system, (jnp.uint32(0), jnp.uint32(0)))
        backlogs = jnp.zeros(len(system.shape.constraints), backlog_type)
        coins = jnp.zeros(2, jnp.float32)
        seen = observe(system, state.variables, backlogs, slots_left, frame, coins)
        return _with_system(seen.after(state.picked, state.delivered, state.collided), None)

    def example(backlog_type: Any) -> Observation:
        function = functools.partial(first_observation, backlog_type)
        return jax.eval_shape(function, as_float32(system))

    return ExampleObservations(start_frame=example(jnp.float64), step=example(jnp.float32))


def trace(
    prepared: Prepared,
    system: System,
    examples: ExampleObservations,
    warn: Callable[[str], None],
) -> Program:
    """Trace a prepared policy anew, and check what its methods return.

    As in a rollout, `start_frame` gets the system's numbers in float64, and `step` in float32.

    Raises:
        InputError: If the policy has a mistake.
    """
    scheduler_arrays, static = prepared.scheduler.split()
    first_memory = prepared.first_memory

    # In the three functions below, `fields` and `memory` are flat lists of arrays.
    def rebuild_policy(fields: Any) -> Policy:
        return eqx.combine(_unflatten(fields, scheduler_arrays.policy), static.policy)

    def start_frame(fields: Any, system: System, seen: Observation, memory: Any) -> list[Array]:
        policy, seen = rebuild_policy(fields), _with_system(seen, system)
        new_memory = mistakes.call(
            policy, "start_frame", system, seen, _unflatten(memory, first_memory)
        )
        mistakes.check_memory(policy, "start_frame", first_memory, new_memory)
        return cast_like(_flatten(new_memory), memory)

    def step(fields: Any, system: System, seen: Observation, memory: Any) -> list[Array]:
        policy, seen = rebuild_policy(fields), _with_system(seen, system)
        returned = mistakes.call(policy, "step", system, seen, _unflatten(memory, first_memory))
        (priorities, masks), actions = mistakes.check_step(policy, system, first_memory, returned)
        priorities_as_returned, new_memory = returned
        for warning in mistakes.equal_priority_warnings(policy, system, priorities_as_returned):
            warn(warning)
        return [
            *(jnp.asarray(priority, jnp.float32) for priority in priorities),
            *(jnp.asarray(mask, bool) for mask in masks),
            *([] if actions is None else ways_by_user(system, actions, seen.variables)),
            *cast_like(_flatten(new_memory), memory),
        ]

    fields = _flatten(scheduler_arrays.policy)
    memory = [np.asarray(array) for array in _flatten(first_memory)]
    methods = Methods(
        start_frame=fresh_trace(start_frame, fields, system, examples.start_frame, memory),
        step=fresh_trace(step, fields, as_float32(system), examples.step, memory),
    )
    texts = [lowered_text(method) for method in methods]
    text_hash = digest(texts)
    # A trace does not show what a Python callback does, so such a policy's rows are never reused.
    calls_python = any(_PYTHON_CALLBACK.search(text) for text in texts)
    key = uuid.uuid4().hex if calls_python else text_hash
    return Program(key, text_hash, methods)
