"""Try a traced policy out: find the mistakes that raise no error, and whether it compiles."""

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
from jaxtyping import Array, Float, Int, PyTree

from aoi_jax.compiler.graph import Unsupported
from aoi_jax.compiler.program import build
from aoi_jax.model.actions import Priorities, Restricted, WithActions, can_send, choose_actions
from aoi_jax.model.observation import Observation
from aoi_jax.model.selection import TIE_TOLERANCE
from aoi_jax.model.system import System, as_float32
from aoi_jax.simulation import episode
from aoi_jax.simulation.own_policy.traced_policy import Traced

_TRIAL_SLOTS = 64
_MAX_NAN_SHARE = 0.5  # Priorities may be all NaN in this share of the slots without a warning.
_INDEX_ERROR = re.compile(r"index (\d+) is out of bounds for axis \d+ with size (\d+)")


def _call_both_methods(
    scheduler: Traced, system: System, seen: Observation, memory: PyTree
) -> tuple[Restricted | WithActions, PyTree]:
    """Call `start_frame` and then `step`, as in a frame's first slot, so that both are tried."""
    memory, _ = scheduler.start_frame(system, seen, memory, None)
    return scheduler.step(system, seen, memory)


def _ways_asked_for(
    system: System, seen: Observation, choice: Restricted | WithActions
) -> list[Int[Array, " _"]]:
    """Return the actions of `using` for each kind of user, with 0 for one who cannot be picked."""
    if not isinstance(choice, WithActions):
        return []
    ready = can_send(system, seen.variables)
    by_kind = zip(choice.actions, choice.restricted.allowed, ready, strict=True)
    return [jnp.where(allowed & is_ready, ways, 0) for ways, allowed, is_ready in by_kind]


def _probabilities(
    system: System, seen: Observation, restricted: Restricted
) -> list[Float[Array, " _"]]:
    """Under random access, return each kind's priorities, with 0 for a user who cannot send."""
    if not system.shape.random_access:
        return []
    by_kind = zip(*restricted, can_send(system, seen.variables), strict=True)
    return [jnp.where(allowed & is_ready, values, 0) for values, allowed, is_ready in by_kind]


def _run_trial(static: Traced, checks: frozenset[Any], arrays: PyTree, system: System) -> Any:
    """Return each slot's index errors, whether a kind's priorities were all NaN, and the choices.

    JAX ignores an index that is out of bounds. `checkify` makes a function return it as an error.
    """
    scheduler = eqx.combine(arrays, static)
    decide = checkify.checkify(functools.partial(_call_both_methods, scheduler, system), checks)

    def run_slot(carry: Any, _: None) -> Any:
        state, memory = carry
        seen = episode.observation(system, state)
        error, (choice, memory) = decide(seen, memory)
        picked = choose_actions(system, choice, seen.variables, seen.send_coins)
        state = episode.advance(system, state, picked)
        restricted = choice.restricted if isinstance(choice, WithActions) else choice
        all_nan = [jnp.isnan(priorities).all() for priorities in restricted.priorities]
        ways = _ways_asked_for(system, seen, choice)
        return (state, memory), (error, all_nan, ways, _probabilities(system, seen, restricted))

    start = episode.begin(system, (jnp.uint32(0), jnp.uint32(0))), scheduler.first_memory
    _, by_slot = lax.scan(run_slot, start, length=_TRIAL_SLOTS)
    return by_slot


class ImpossibleChoice(Exception):
    """The policy gave a way to send that a user does not have, or a probability that is none."""


def _check_probabilities(by_kind: list[Float[Array, "slots _"]]) -> None:
    for kind, by_slot in zip(Priorities._fields, map(np.asarray, by_kind), strict=False):
        wrong = by_slot[(by_slot < 0) | (by_slot > 1 + TIE_TOLERANCE)]
        if len(wrong):
            raise ImpossibleChoice(
                f"gives {wrong[0]:g} to one of the {kind} users, but under 'access: random' no"
                " scheduler compares priorities. Return each user's probability of sending, from 0"
                " to 1; jnp.clip keeps it there."
            )


def _check_ways(system: System, ways_by_kind: list[Int[Array, "slots _"]]) -> None:
    names_by_kind = system.aoi_actions, system.deadline_actions
    for kind, names, ways in zip(Priorities._fields, names_by_kind, ways_by_kind, strict=False):
        asked = np.asarray(ways)
        is_unknown = (asked < 0) | (asked >= np.array([len(actions) for actions in names]))
        if is_unknown.any():
            slot, user = np.argwhere(is_unknown)[0]
            numbered = ", ".join(f"{way} ({name})" for way, name in enumerate(names[user]))
            raise ImpossibleChoice(
                f"`using` gives action {asked[slot, user]} to the {kind} user at position {user},"
                f" who has only {numbered}. Give one of those, or leave the user out with `only`."
            )


class Trial:
    """A short, checked run. It is compiled once for all the points that share one program."""

    def __init__(self, scheduler: Traced, system: System) -> None:
        arrays, static = scheduler.split()

        def compile_with(checks: frozenset[Any]) -> Callable[..., Any]:
            function = jax.jit(functools.partial(_run_trial, static, checks))
            return function.lower(arrays, as_float32(system)).compile()

        try:
            self._run = compile_with(checkify.index_checks)
        except (NotImplementedError, TypeError, ValueError):  # checkify cannot take every program.
            self._run = compile_with(frozenset())

    def problems(self, scheduler: Traced, system: System) -> Iterator[str]:
        """Run the trial at one point, and yield a description of each likely mistake.

        Raises:
            ImpossibleChoice: If the policy gives an action or a probability that is out of range.
        """
        arrays, _ = scheduler.split()
        errors, all_nan, ways_by_kind, probabilities = self._run(arrays, as_float32(system))
        _check_probabilities(probabilities)
        _check_ways(system, ways_by_kind)
        users_by_kind = system.shape.users_by_kind
        for kind, users, by_slot in zip(Priorities._fields, users_by_kind, all_nan, strict=True):
            if users and np.mean(np.asarray(by_slot)) > _MAX_NAN_SHARE:
                yield f"all {kind} priorities are NaN, so they come last. Look for a 0/0."
        # Indexing past the end of a table by age may be intended, so only arrays whose size is a
        # number of users are reported.
        user_counts = {*map(len, users_by_kind), system.shape.users}
        for index, size in _INDEX_ERROR.findall(errors.get() or ""):
            if int(size) in user_counts:
                yield (
                    f"it uses index {index} of an array over {size} users. JAX gives no error, but"
                    " reads the last entry or drops the write. Users count from 0, in each kind."
                    " If that is meant, limit the index with jnp.minimum."
                )
                break


def _decide_in_lane(static: Traced, inputs: PyTree, lane: PyTree) -> PyTree:
    """Decide a frame's first slot, in the form that our compiler takes: from state to state."""
    arrays, system = inputs
    seen, memory, _ = lane
    choice, memory = _call_both_methods(eqx.combine(arrays, static), system, seen, memory)
    send_coins = jnp.broadcast_to(seen.coins[0], system.shape.users)  # Any numbers serve here.
    picked = choose_actions(as_float32(system), choice, seen.variables, send_coins)
    return seen, memory, picked.astype(jnp.int32)


def unsupported_operation(scheduler: Traced, system: System, seen: Observation) -> str:
    """Name an operation of the policy that our compiler does not support, or return ""."""
    arrays, static = scheduler.split()
    picked = np.zeros(system.shape.users, np.int32)
    examples = (arrays, system), (seen, scheduler.first_memory, picked)
    try:
        build(functools.partial(_decide_in_lane, static), examples, lanes=1, pitch=1)
    except Unsupported as operation:
        return str(operation)
    return ""
