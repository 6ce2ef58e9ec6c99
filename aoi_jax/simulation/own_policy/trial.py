"""Run a traced policy for some slots, to find the mistakes that raise no error."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental import checkify
from jaxtyping import PyTree

from aoi_jax.compiler.graph import Unsupported
from aoi_jax.compiler.program import build
from aoi_jax.model.actions import Priorities, select_users
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System, as_float32
from aoi_jax.simulation import episode
from aoi_jax.simulation.own_policy.traced_policy import Traced

_TRIED_SLOTS = 64
_PAST_THE_END = re.compile(r"index (\d+) is out of bounds for axis \d+ with size (\d+)")


def _decide(scheduler: Traced, system: System, seen: Observation, memory: PyTree) -> Any:
    """As in a frame's first slot, so that both of the policy's methods take part."""
    started, _ = scheduler.start_frame(system, seen, memory, None)
    return scheduler.step(system, seen, started)


def _some_slots(static: Traced, checks: frozenset[Any], arrays: PyTree, system: System) -> Any:
    """For each slot: any index error, and whether all AoI or all deadline priorities were NaN."""
    scheduler = eqx.combine(arrays, static)
    decide = checkify.checkify(functools.partial(_decide, scheduler, system), checks)

    def one_slot(carry: Any, _: None) -> Any:
        state, memory = carry
        error, (chosen, memory) = decide(seen := episode.look(system, state), memory)
        state = episode.advance(system, state, select_users(system, chosen, seen.variables))
        return (state, memory), (error, [jnp.isnan(kind).all() for kind in chosen.priorities])

    start = episode.begin(system, (jnp.uint32(0), jnp.uint32(0))), scheduler.first_memory
    return lax.scan(one_slot, start, length=_TRIED_SLOTS)[1]


class Trial:
    """For all policies that share one program."""

    def __init__(self, scheduler: Traced, system: System) -> None:
        arrays, static = scheduler.split()

        def compiled(checks: frozenset[Any]) -> Callable[..., Any]:
            function = jax.jit(functools.partial(_some_slots, static, checks))
            return function.lower(arrays, as_float32(system)).compile()

        try:
            self._run = compiled(checkify.index_checks)
        except (NotImplementedError, TypeError, ValueError):  # checkify cannot take every program
            self._run = compiled(frozenset())

    def findings(self, scheduler: Traced, system: System) -> Iterator[str]:
        errors, all_nan = self._run(scheduler.split()[0], as_float32(system))
        for kind, users, slots in zip(
            Priorities._fields, system.shape.users_by_kind, all_nan, strict=True
        ):
            if users and np.mean(np.asarray(slots)) > 0.5:
                yield f"all {kind} priorities are NaN, so they come last. Look for a 0/0."
        # To run off the end of a table by age may be meant, so only arrays over users count.
        counts = {*map(len, system.shape.users_by_kind), system.shape.users}
        for index, size in _PAST_THE_END.findall(errors.get() or ""):
            if int(size) in counts:
                yield (
                    f"it uses index {index} of an array over {size} users. JAX gives no error, but"
                    " reads the last entry or drops the write. Users count from 0, in each kind."
                    " If that is meant, limit the index with jnp.minimum."
                )
                break


def _as_it_runs(static: Traced, inputs: PyTree, state: PyTree) -> PyTree:
    """A frame's start and its first slot, in the form that the compiler takes."""
    (arrays, system), (seen, memory, _) = inputs, state
    chosen, memory = _decide(eqx.combine(arrays, static), system, seen, memory)
    return seen, memory, select_users(system, chosen, seen.variables)


def unsupported_operation(scheduler: Traced, system: System, seen: Observation) -> str:
    """What the policy uses that the compiler does not know, if anything."""
    (arrays, static), picked = scheduler.split(), np.zeros(system.shape.users, bool)
    examples = (arrays, system), (seen, scheduler.first_memory, picked)
    try:
        build(functools.partial(_as_it_runs, static), examples, lanes=1, pitch=1)
    except Unsupported as reason:
        return str(reason)
    return ""
