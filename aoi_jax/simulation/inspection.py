"""Look a user's own policy over before it runs: its mistakes, its back end, and its version."""

import dataclasses
import functools
import pickle
import random
import uuid
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from aoi_jax.compiler.graph import Unsupported
from aoi_jax.compiler.program import build
from aoi_jax.errors import InputError
from aoi_jax.model.actions import Priorities, choose
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System, as_float32
from aoi_jax.runtime import digest, small_calls
from aoi_jax.scheduling import mistakes
from aoi_jax.scheduling.planner import Plain
from aoi_jax.scheduling.policy import Policy
from aoi_jax.scheduling.scheduler import ByPriority
from aoi_jax.simulation import episode
from aoi_jax.simulation.loading import refusal
from aoi_jax.simulation.rollout import cast_like

_TRIED_SLOTS = 64


class _Known(NamedTuple):
    program: str  # a hash of all that it computes
    unsupported: str  # what it uses that the compiler does not know, if anything
    share_of_nan: Callable[..., Array]


def _one_slot(
    static: Any, arrays: PyTree, system: System, seen: Observation, memory: PyTree
) -> Any:
    """As in a frame's first slot: the pick, the memory, and by kind whether all is NaN."""
    policy = eqx.combine(arrays, static).policy
    started = mistakes.call(policy, "start_frame", system, seen, memory)
    mistakes.check_memory(policy, "start_frame", memory, started)
    returned = mistakes.call(policy, "step", system, seen, started)
    priorities = mistakes.check_step(policy, system, memory, returned)
    lost = [
        jnp.isnan(jnp.asarray(own, jnp.float32)).all() & bool(users)
        for own, users in zip(priorities, system.shape.kinds, strict=True)
    ]
    return choose(system, returned[0], seen.levels), returned[1], jnp.array(lost)


def _share_of_nan(static: Any, arrays: PyTree, system: System, memory: PyTree) -> Array:
    def one_slot(loop: Any, _: None) -> tuple[Any, Bool[Array, " 2"]]:
        state, memory = loop
        picked, after, lost = _one_slot(static, arrays, system, episode.look(system, state), memory)
        return (episode.advance(system, state, picked), cast_like(after, memory)), lost

    start = episode.begin(system, (jnp.uint32(0), jnp.uint32(0))), jax.tree.map(jnp.asarray, memory)
    return lax.scan(one_slot, start, length=_TRIED_SLOTS)[1].mean(axis=0)


def _as_it_runs(static: Any, inputs: PyTree, state: PyTree) -> PyTree:
    """A frame's start and its first slot, in the form that the compiler takes.

    `start_frame` gets its numbers in float64, and `step` in float32.
    """
    (arrays, system), (seen, memory, _) = inputs, state
    scheduler = eqx.combine(arrays, static)
    names = "backlog", "backlogs", "aoi_backlog", "aoi_overspent", "deadline_overspent"
    exact = seen._replace(**{name: getattr(seen, name).astype(float) for name in names})
    started = cast_like(scheduler.start_frame(system, exact, memory, None)[0], memory)
    picked, after = scheduler.pick(as_float32(system), seen, started, None)
    return seen, cast_like(after, memory), picked


def _program_of(
    scheduler: ByPriority, system: System, seen: Observation, memory: PyTree
) -> tuple[str, str]:
    """The hash of a policy's traced program, and what the compiler refuses in it.

    Source text would miss a changed helper, global or closure. The traced program misses none.
    """
    arrays, static = scheduler.split()
    function, picked = functools.partial(_as_it_runs, static), np.zeros(system.shape.users, bool)
    examples = (arrays, system), (seen, jax.tree.map(np.asarray, memory), picked)
    text = jax.jit(function).lower(*examples).as_text()
    # What a Python callback does cannot be seen, so its results are never reused.
    program = uuid.uuid4().hex if "callback" in text else digest(text)
    try:
        build(function, examples, lanes=1, pitch=1)
    except Unsupported as reason:
        return program, str(reason)
    return program, ""


def _host_random_state() -> bytes:
    return pickle.dumps((np.random.get_state(), random.getstate()))


class Inspector:
    """Traces each kind of policy once. Code can change between sweeps, so each needs a new one."""

    def __init__(self, wants_kernel: bool = False) -> None:
        """With `wants_kernel`, it warns of a policy that the compiler refuses."""
        self._wants_kernel = wants_kernel
        self.cautions: dict[str, None] = {}  # in order, and each once
        self._known: dict[Hashable, _Known] = {}

    def _examine(self, scheduler: ByPriority, exact: System, memory: PyTree) -> _Known:
        (arrays, static), system = scheduler.split(), as_float32(exact)
        start = jax.eval_shape(
            lambda own: episode.look(own, episode.begin(own, (jnp.uint32(0),) * 2)), system
        )
        before, traced = _host_random_state(), []
        for _ in range(2):  # a new function each time, since JAX remembers what it has traced
            trace = jax.make_jaxpr(
                lambda seen, *own: _one_slot(static, own[0], own[1], seen, own[2])
            )
            traced.append(trace(start, arrays, system, memory))
        drew = before != _host_random_state()
        np.random.set_state(pickle.loads(before)[0])
        programs = {digest(str(own), own.consts) for own in traced if "callback" not in str(own)}
        if drew or len(programs) > 1:
            text = (
                "it draws with NumPy or `random`. That happens once, as it is compiled, so every"
                " slot gets the same number. Use seen.coins, or a jax.random key in the memory."
            )
            self.cautions[mistakes.fault(scheduler.policy, "step", text)] = None
        program, unsupported = _program_of(scheduler, exact, start, memory)
        if unsupported and self._wants_kernel:
            self.cautions[f"{type(scheduler.policy).__name__} {refusal(unsupported)}"] = None
        return _Known(program, unsupported, jax.jit(functools.partial(_share_of_nan, static)))

    @small_calls
    def prepared(self, plain: Plain, system: System) -> Plain:
        policy, narrow = mistakes.call(plain.policy, "prepare", system), as_float32(system)
        if not isinstance(policy, Policy):
            text = "returns no policy. End it with `return self`, or with a changed copy."
            raise InputError(mistakes.fault(plain.policy, "prepare", text))
        scheduler, memory = ByPriority(policy), mistakes.call(policy, "init", narrow)
        mistakes.check_memory(policy, "init", memory, memory)
        if (kind := (scheduler.batch_key(), system.shape)) not in self._known:
            self._known[kind] = self._examine(scheduler, system, memory)
        program, unsupported, share_of_nan = self._known[kind]
        shares = np.asarray(share_of_nan(scheduler.split()[0], narrow, memory))
        for users, share in zip(Priorities._fields, shares, strict=True):
            if share > 0.5:
                text = f"all {users} priorities are NaN, so they come last. Look for a 0/0."
                self.cautions[mistakes.fault(policy, "step", text)] = None
        data = digest(scheduler.split()[0], jax.tree.map(np.asarray, memory))
        found = {"program": program, "data": data, "unsupported": unsupported}
        return dataclasses.replace(plain, policy=policy, **found)
