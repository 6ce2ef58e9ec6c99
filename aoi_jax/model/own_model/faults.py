"""What can be wrong with the numbers that a model gives in one state, and where the state leads.

These are JAX functions. Only what a run could meet counts: an action that is allowed, a result that
the channel and the decoding make possible, and an outcome with a probability above 0.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from aoi_jax.config import limits
from aoi_jax.model.mdp.description import Outcome
from aoi_jax.model.mdp.program import ModelProgram
from aoi_jax.model.own_model.guard import describe_case
from aoi_jax.model.transitions import Axis
from aoi_jax.model.user_model import IDLE

_SUM_TOLERANCE = 1e-5  # It allows for the rounding of many probabilities that are held in float32.
_ROUNDING = 1e-12  # `1 - a - b` may miss 0 by this much.


class Situation(NamedTuple):
    """What one user's states depend on, besides its program."""

    parameters: list[Any]
    channels: Any  # the channel states that the model can see
    link_success: Any  # the probability that the link lets a transmission through in each
    largest_cost: Any
    has_battery: Any


class Fault(NamedTuple):
    """One way in which a state can be wrong. `text` has a place for `value`."""

    is_present: Any
    value: Any
    method: str
    text: str


class Step(NamedTuple):
    """A slot, or the start of a frame, from one state."""

    faults: list[Fault]
    next_values: Int[Array, "outcomes variables"]
    is_possible: Bool[Array, " outcomes"]
    can_send: Bool[Array, ""]


class _Branch(NamedTuple):
    """The outcomes of one call of a method, in flat arrays."""

    probability: Array
    is_possible: Array
    next_values: dict[str, Array]


def _branch(outcomes: Sequence[Outcome], state: dict[str, Array], can_happen: Any) -> _Branch:
    probability = jnp.concatenate([outcome.probability.ravel() for outcome in outcomes])
    next_values = {
        name: jnp.concatenate(
            [
                jnp.broadcast_to(changes.get(name, now), chance.shape).ravel().astype(float)
                for chance, changes in outcomes
            ]
        )
        for name, now in state.items()
    }
    return _Branch(probability, can_happen & (probability > _ROUNDING), next_values)


def _outcome_faults(
    branch: _Branch, axes: Sequence[Axis], can_happen: Any, method: str, case: str
) -> Iterator[Fault]:
    def first_of(is_wrong: Array, values: Array, text: str) -> Fault:
        return Fault(is_wrong.any(), values[is_wrong.argmax()], method, f"{case}{text}")

    probability = branch.probability
    text = "an outcome has a probability that is negative or NaN. Keep each from 0 to 1."
    yield first_of(can_happen & ~(probability >= -_ROUNDING), probability, text)
    total = probability.sum()
    text = "the probabilities sum to {value}. Make them sum to 1."
    yield Fault(can_happen & ~(abs(total - 1) <= _SUM_TOLERANCE), total, method, f"{case}{text}")
    for name, first, last, _ in axes:
        values = branch.next_values[name]
        text = f"'{name}' becomes {{value}}, which is not a whole number. Use // or jnp.round."
        yield first_of(branch.is_possible & (values != jnp.floor(values)), values, text)
        text = (
            f"'{name}' becomes {{value}}, outside its range of {first} to {last}. Cap it with"
            " jnp.minimum or jnp.maximum, or rule the action out in `allowed`."
        )
        yield first_of(branch.is_possible & ((values < first) | (values > last)), values, text)


def _step(
    faults: list[Fault], branches: Sequence[_Branch], axes: Sequence[Axis], can_send: Any
) -> Step:
    columns = [
        jnp.concatenate([branch.next_values[axis.name] for branch in branches])
        .astype(jnp.int32)
        .clip(axis.first, axis.last)
        for axis in axes
    ]
    is_possible = jnp.concatenate([branch.is_possible for branch in branches])
    return Step(faults, jnp.stack(columns, axis=-1), is_possible, jnp.asarray(can_send))


def _range_fault(
    applies: Any, value: Array, method: str, case: str, low: Any, high: Any, wanted: str
) -> Fault:
    is_within = (value >= low) & (value <= high)  # NaN is not.
    return Fault(
        applies & ~is_within, value, method, f"{case}it returns {{value}}. Return {wanted}."
    )


def steps_from(
    program: ModelProgram, situation: Situation, values: Int[Array, " variables"], channel: Any
) -> tuple[Step, Step]:
    """Return the start of a frame, and a slot, from one state.

    `channel` is a position in `situation.channels`.
    """
    axes, most = program.axes, limits.MAX_COEFFICIENT
    state = {axis.name: values[place] for place, axis in enumerate(axes)}
    seen = state | {"channel": situation.channels[channel]}
    described = program.describe(situation.parameters, seen, jnp.float64)

    branch = _branch(described.frame_start, state, True)
    frame_faults = list(_outcome_faults(branch, axes, True, "frame_start", ""))
    frame_start = _step(frame_faults, [branch], axes, False)

    largest = situation.largest_cost
    wanted = f"a finite number that stays within {limits.MAX_WEIGHTED_COST:g} when weighted"
    faults = [_range_fault(True, described.cost, "cost", "", -largest, largest, wanted)]
    branches, can_send = [], jnp.array(False)
    for name, action in zip((IDLE, *program.actions), described.actions, strict=True):
        allowed, case = action.allowed, f"for '{name}', "
        results = [(False, action.if_not_delivered, allowed)]
        if name != IDLE:
            success = action.success * situation.link_success[channel]
            results = [
                (False, action.if_not_delivered, allowed & (success < 1 - _ROUNDING)),
                (True, action.if_delivered, allowed & (success > 0)),
            ]
            can_send |= allowed
            amount = f"a number from 0 to {most:g}"
            is_fraction = allowed & situation.has_battery & (action.energy % 1 > 0)
            whole = f"{case}it returns {{value}}. Return a whole number, as the user has a battery."
            faults += [
                _range_fault(
                    allowed,
                    action.success,
                    "success",
                    case,
                    -_ROUNDING,
                    1 + _ROUNDING,
                    "a probability",
                ),
                _range_fault(allowed, action.energy, "energy", case, 0, most, amount),
                Fault(is_fraction, action.energy, "energy", whole),
                _range_fault(allowed, action.deliveries, "deliveries", case, 0, most, amount),
            ]
        for delivered, result, can_happen in results:
            case = f"for {describe_case(name, delivered)}, "
            branches.append(_branch(result.outcomes, state, can_happen))
            faults += _outcome_faults(branches[-1], axes, can_happen, "outcomes", case)
            wanted = f"a number from {-most:g} to {most:g}"
            faults.append(
                _range_fault(can_happen, result.drops, "drops", case, -most, most, wanted)
            )
    return frame_start, _step(faults, branches, axes, can_send)
