"""One rollout, as a plain JAX function: in each slot it observes, decides, steps and tallies.

Nothing here knows of batches or devices. `backends` runs many copies of it side by side.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from aoi_jax.compiler.threefry import Words
from aoi_jax.model.observation import Observation, observe
from aoi_jax.model.step import State, select, start_frame, step, step_backlogs
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies.base.scheduler import Scheduler
from aoi_jax.simulation import draws


class Slot(NamedTuple):
    """What happened in one slot."""

    frame: Int[Array, ""]
    number: Int[Array, ""]  # within the frame, from 0
    happened: Bool[Array, ""] | bool  # false for the slots that a short frame does not have
    before: State
    after: State


class Observer(Protocol):
    """What a rollout keeps of its slots: the counts of a run, or the log of a trace."""

    def with_frame(self, seen: Observation) -> Self: ...
    def with_slot(self, system: System, slot: Slot) -> Self: ...


class Rollout(NamedTuple):
    state: State  # its virtual queues are exact, in float64
    memory: PyTree  # the scheduler's
    observer: Any  # an `Observer`


def backlogs_in_packets(system: System, state: State) -> Float[Array, " constraints"]:
    units = zip(state.backlogs, system.constraints, strict=True)
    return jnp.concatenate([backlog / constraint.unit for backlog, constraint in units])


def cast_like(new: PyTree, old: PyTree) -> PyTree:
    """A loop must keep its types, and a policy need not mind whether it got 32 or 64 bits."""

    def cast(new: Array, old: Array) -> Array:
        fits = np.can_cast(jnp.result_type(new), old.dtype, "same_kind")
        return jnp.asarray(new, old.dtype) if fits else new

    return jax.tree.map(cast, new, old)


def run_frames(
    scheduler: Scheduler,
    system: System,
    keys: Words,
    rollout: Rollout,
    shared: PyTree,
    first: Int[Array, ""],
    stop: Int[Array, ""],
    slot_words: Callable[..., draws.SlotWords] | None = None,
) -> tuple[Rollout, PyTree]:
    """Advance a rollout from frame `first` up to frame `stop`.

    `shared` is what the schedulers of a batch have in common, such as pfDPP's table.
    `slot_words(frame, slot)` stands in for `draws.slot_words` if those are at hand already.
    """
    shape, in_float32 = system.shape, as_float32(system)
    packets_per_unit = tuple((1 / limit.unit).astype(jnp.float32) for limit in system.constraints)
    slot_words = slot_words or functools.partial(draws.slot_words, keys)

    def run_frame(frame: Int[Array, ""], carry: tuple[Rollout, PyTree]) -> tuple[Rollout, PyTree]:
        (state, memory, observer), shared = carry
        frame_draws, coins = draws.for_frame(system, keys, frame)
        state, length = start_frame(in_float32, state, frame_draws)
        seen = observe(
            in_float32, state.variables, backlogs_in_packets(system, state), length, frame, coins
        )
        seen = seen.after(state.picked, state.delivered)
        started, shared = scheduler.start_frame(system, seen, memory, shared)

        def run_slot(
            carry: tuple[Rollout, PyTree], slot: Int[Array, ""]
        ) -> tuple[tuple[Rollout, PyTree], None]:
            (state, memory, observer), rounded = carry
            slot_draws, coins = draws.for_slot(system, slot_words(frame, slot))

            backlogs = jnp.concatenate(jax.tree.map(jnp.multiply, rounded, packets_per_unit))
            seen = observe(
                in_float32, state.variables, backlogs, jnp.maximum(length - slot, 1), frame, coins
            )
            seen = seen.after(state.picked, state.delivered)
            picked, remembered = scheduler.decide(in_float32, seen, memory, shared)

            after = step(system, state, picked, slot_draws)
            rounded_after = step_backlogs(in_float32, rounded, after.picked, after.delivered)
            moved = after, cast_like(remembered, memory), rounded_after
            happened: Any = True
            if shape.random_length:  # a short frame runs on through slots that change nothing
                happened = slot < length
                moved = select(happened, moved, (state, memory, rounded))

            observer = observer.with_slot(system, Slot(frame, slot, happened, state, after))
            return (Rollout(moved[0], moved[1], observer), moved[2]), None

        # Within a frame, policies see a float32 copy of the virtual queues, which is quicker.
        rounded = tuple(backlog.astype(jnp.float32) for backlog in state.backlogs)
        start = Rollout(state, cast_like(started, memory), observer.with_frame(seen)), rounded
        (rollout, _), _ = lax.scan(run_slot, start, jnp.arange(shape.frame_length, dtype=jnp.int32))
        return rollout, shared

    return lax.fori_loop(first, stop, run_frame, (rollout, shared))
