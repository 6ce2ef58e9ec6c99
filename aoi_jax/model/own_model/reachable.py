"""Search the states that a run can reach for one in which a researcher's model has a fault.

A model that can be enumerated gets a breadth-first search from its first states, so the search is
complete, and finds the fault that is nearest to the start. A larger model gets seeded random walks,
and is then watched as it runs.

A place in the search is a state and a *phase*: 0 just before a frame starts, and t in its t-th
slot. A model without `frame_start` cannot tell the slots apart, so its frames count as one slot.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.config.schema.own_models import defines
from aoi_jax.model.mdp.program import ModelProgram
from aoi_jax.model.own_model.faults import Situation, Step, refuse_fault, steps_from
from aoi_jax.model.own_model.guard import mistake
from aoi_jax.model.user_models.base import innermost
from aoi_jax.model.variables import axis_sizes, every_state, state_count
from aoi_jax.storage.keys import digest
from aoi_jax.storage.memo import Memo

_MAX_ENUMERATED_TRANSITIONS = 4_000_000
_WALKS = 16
# A walk takes the first number of steps, and twice the longest range, counted up to the second.
_LEAST_STEPS, _LONGEST_RANGE_WALKED = 2000, 100_000
_NOISE_STEPS = 251  # after which the random numbers of the walks repeat

_searched = Memo(100_000)
_outcome_counts = Memo(256)


class _Move(NamedTuple):
    """A `Step`, as far as a search needs it."""

    has_fault: Any
    next_values: Any
    is_possible: Any
    can_send: Any


class _Place(NamedTuple):
    values: Any  # of the state's variables
    starts_frame: Any


def _moves(program: ModelProgram, situation: Situation, values: Array) -> tuple[_Move, _Move]:
    """Return the start of a frame, and a slot, from one state and with any state of the channel."""

    def move(step: Step) -> _Move:
        return _Move(step.has_fault(), *step[1:])

    def by_channel(channel: Array) -> list[_Move]:
        return [move(step) for step in steps_from(program, situation, values, channel)]

    frame_start, slot = (
        _Move(fault.any(), nexts.reshape(-1, len(values)), possible.ravel(), can_send.any())
        for fault, nexts, possible, can_send in jax.vmap(by_channel)(
            jnp.arange(len(situation.channels))
        )
    )
    return frame_start, slot


def _outcome_count(program: ModelProgram, situation: Situation) -> int:
    """Return the number of outcomes that a slot and a frame's start list together."""

    def count() -> int:
        values = np.zeros(len(program.axes), np.int32)
        moves = jax.eval_shape(functools.partial(_moves, program), situation, values)
        return sum(move.is_possible.size for move in moves)

    return _outcome_counts.get((program.key, len(situation.channels)), count)


@functools.partial(CachedJit, static_argnums=(0,), jit=jax.jit)
def _moves_from_all(
    program: ModelProgram, situation: Situation, states: Int[Array, "states variables"]
) -> tuple[_Move, _Move]:
    return jax.vmap(functools.partial(_moves, program, situation))(states)


@functools.partial(CachedJit, static_argnums=(0,), jit=jax.jit)
def _any_has_fault(
    program: ModelProgram, situation: Situation, states: Int[Array, "states variables"]
) -> Array:
    frame_start, slot = jax.vmap(functools.partial(_moves, program, situation))(states)
    return frame_start.has_fault.any() | slot.has_fault.any()


def _all_states(program: ModelProgram) -> Int[np.ndarray, "states variables"]:
    return np.stack(list(every_state(program.axes).values()), axis=-1).astype(np.int32)


def _search_all(
    program: ModelProgram, situation: Situation, first_values: np.ndarray, lengths: np.ndarray
) -> tuple[_Place | None, bool]:
    """Return the nearest place with a fault, if any, and whether the user can ever send."""
    from scipy import sparse  # imported only here, because that is slow
    from scipy.sparse.csgraph import breadth_first_order

    states = _all_states(program)
    count, sizes = len(states), axis_sizes(program.axes)
    frame_start, slot = jax.tree.map(np.asarray, _moves_from_all(program, situation, states))
    strides = np.cumprod([1, *sizes[:0:-1]])[::-1]

    def transitions(move: _Move) -> np.ndarray:
        state, outcome = np.nonzero(move.is_possible)
        return np.stack([state, (move.next_values[state, outcome] - states[0]) @ strides])

    # Place number `phase * count + state`. One more place, the last, leads to the first states.
    root = (lengths.max() + 1) * count
    first_states = (first_values - states[0]) @ strides
    edges = [np.stack([np.full_like(first_states, root), first_states])]
    in_a_slot = transitions(slot)
    phase_changes = [(transitions(frame_start), 0, 1)]
    phase_changes += [(in_a_slot, phase, phase + 1) for phase in range(1, lengths.max())]
    phase_changes += [(in_a_slot, length, 0) for length in lengths]
    edges += [pairs + count * np.array([[old], [new]]) for pairs, old, new in phase_changes]
    tails, heads = np.concatenate(edges, axis=1)
    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), (root + 1, root + 1))
    phase, state = np.divmod(breadth_first_order(graph, root, True, False)[1:], count)

    has_fault = np.where(phase == 0, frame_start.has_fault[state], slot.has_fault[state])
    nearest = has_fault.argmax()
    place = _Place(states[state[nearest]], phase[nearest] == 0) if has_fault.any() else None
    return place, bool(slot.can_send[state[phase > 0]].any())


@functools.partial(CachedJit, static_argnums=(0,), jit=jax.jit)
def _walk(
    program: ModelProgram,
    situation: Situation,
    first_values: Int[Array, "walks variables"],
    scores: Float[Array, "noise walks outcomes"],
    lengths: Int[Array, "noise walks"],
    steps: Int[Array, ""],
) -> tuple[Array, _Place]:
    """Walk until a fault is met. Return which walks have met one, and where each walk is."""

    def advance(values: Array, slots_left: Array, score: Array, length: Array) -> Any:
        frame_start, slot = _moves(program, situation, values)
        starts_frame = slots_left == 0
        is_possible = jnp.concatenate(
            [frame_start.is_possible & starts_frame, slot.is_possible & ~starts_frame]
        )
        chosen = jnp.where(is_possible, score, -jnp.inf).argmax()
        after = jnp.concatenate([frame_start.next_values, slot.next_values])[chosen]
        has_fault = jnp.where(starts_frame, frame_start.has_fault, slot.has_fault)
        left_after = jnp.where(starts_frame, length, slots_left - 1)
        return (
            has_fault,
            jnp.where(has_fault, values, after),
            jnp.where(has_fault, slots_left, left_after),
        )

    def one_step(carry: Any) -> Any:
        step, _, values, slots_left = carry
        row = step % len(scores)
        return step + 1, *jax.vmap(advance)(values, slots_left, scores[row], lengths[row])

    none = jnp.zeros(len(first_values), bool)
    _, has_fault, values, slots_left = jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & ~carry[1].any(),
        one_step,
        (0, none, first_values, none.astype(lengths.dtype)),
    )
    return has_fault, _Place(values, slots_left == 0)


def _search_by_walks(
    program: ModelProgram, situation: Situation, first_values: np.ndarray, lengths: np.ndarray
) -> _Place | None:
    """Return a place with a fault, if a walk meets one.

    A walk takes any outcome that is possible, however rare. Each favours some outcomes for good,
    some weakly and some strongly, so that the walks also reach the ends of the variables' ranges.
    """
    generator = np.random.default_rng(0)
    outcomes = _outcome_count(program, situation)
    noise_steps = max(1, min(_NOISE_STEPS, _MAX_ENUMERATED_TRANSITIONS // (_WALKS * outcomes)))
    bias = np.geomspace(0.1, 100, _WALKS)[:, None] * generator.normal(size=(_WALKS, outcomes))
    bias[-1] = -100.0 * np.arange(outcomes)  # This walk always idles.
    scores = bias + generator.normal(size=(noise_steps, _WALKS, outcomes))
    # A step is a slot or a frame's start, so a slot can take two.
    steps = _LEAST_STEPS + 2 * min(max(axis_sizes(program.axes)), _LONGEST_RANGE_WALKED)
    firsts = generator.choice(first_values, _WALKS).astype(np.int32)
    drawn_lengths = generator.choice(lengths, (noise_steps, _WALKS))
    has_fault, places = jax.tree.map(
        np.asarray, _walk(program, situation, firsts, scores, drawn_lengths, np.array(steps))
    )
    walk = has_fault.argmax()
    return _Place(places.values[walk], places.starts_frame[walk]) if has_fault.any() else None


@on_cpu_in_float64
def _search(
    program: ModelProgram,
    situation: Situation,
    first_values: np.ndarray,
    lengths: np.ndarray,
    in_full: bool,
) -> bool:
    if in_full and not _any_has_fault(program, situation, _all_states(program)):
        return True  # This spares a large model the graph of its states.
    phases = lengths.max() - 1 + len(lengths)
    transitions = state_count(program.axes) * _outcome_count(program, situation) * int(phases)
    is_complete = in_full or transitions <= _MAX_ENUMERATED_TRANSITIONS
    if is_complete:
        place, can_send = _search_all(program, situation, first_values, lengths)
    else:  # Walks cannot show that the user never sends.
        place, can_send = _search_by_walks(program, situation, first_values, lengths), True
    if place is not None:
        refuse_fault(program, situation, *place)
    if not can_send:
        raise mistake(
            innermost(program.example),
            "allowed",
            "no way to send is allowed in any state that a run can reach."
            " Check the condition, the first state, and any battery against the energy.",
        )
    return is_complete


def check_reachable_states(
    program: ModelProgram,
    situation: Situation,
    first_values: Int[np.ndarray, "choices variables"],
    frame_lengths: Int[np.ndarray, " lengths"],
    in_full: bool = False,
) -> bool:
    """Raise an `InputError` if a run of one user can meet a fault, or can never send.

    Args:
        program: The user's program.
        situation: Its parameters and its link.
        first_values: The states that a run can start in.
        frame_lengths: The numbers of slots that a frame can have.
        in_full: Whether to search every state, however many there are.

    Returns:
        Whether every state was searched. If not, a run must watch for faults itself.
    """
    if not defines(type(innermost(program.example)), "frame_start"):
        frame_lengths = np.array([1])
    key = digest(program.key, situation, first_values, frame_lengths, in_full)
    return _searched.get(
        key, lambda: _search(program, situation, first_values, frame_lengths, in_full)
    )
