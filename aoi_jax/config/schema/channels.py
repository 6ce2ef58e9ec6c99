"""The keys of a channel: a finite Markov chain, with a probability of success in each state."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from jaxtyping import Float
from pydantic import PrivateAttr, field_serializer, model_validator

from aoi_jax.config import limits
from aoi_jax.config.schema.section import Section
from aoi_jax.config.schema.values import (
    PROBABILITY_TOLERANCE,
    BadKey,
    Probability,
    check_sum_is_one,
    non_empty_list,
    one_of,
    rounding_errors,
)
from aoi_jax.config.traces.columns import HOLDS
from aoi_jax.config.traces.fitting import Trace
from aoi_jax.config.traces.loading import TraceArray, load_trace

ProbabilityByState = Annotated[tuple[Probability, ...], non_empty_list("[0.1, 0.9]")]

_BASIC_KEYS = {"p", "p11", "p01"}  # the keys of a channel in the basic model
_ON_OFF = (0, 1)  # the `success` of a channel that always fails when bad and succeeds when good
_START_TOLERANCE = 1e-3  # how far a typed `start` may be from a stationary distribution
_SQUARINGS = 100  # 2**100 steps, so that even a chain that mixes very slowly reaches its limit


class Channel(Section):
    """The base of all channels. A subclass's fields are its config keys.

    `aoi_jax.model.link` builds the model's view of a channel from these methods.
    """

    # Without memory, the last state says nothing about the next, so the DP needs no axis for it.
    has_memory: ClassVar[bool] = True

    def matrix(self) -> Float[np.ndarray, "states states"]:
        """Return the transition matrix: row i holds the probability of each state after state i."""
        raise NotImplementedError

    def success_by_state(self) -> Sequence[float] | None:
        """Return the probability that a transmission succeeds in each state.

        None means that it always fails in state 0, and always succeeds otherwise.
        """
        return None

    def stationary(self) -> Float[np.ndarray, " states"]:
        """Return the stationary distribution, from which a run's first state is also drawn."""
        matrix = self.matrix()
        if len(matrix) == 2:
            good = stationary_good_probability(matrix[1, 1], matrix[0, 1])
            return np.array([1 - good, good])
        return np.full(len(matrix), 1 / len(matrix)) @ _limiting_matrix(matrix)

    def features(self) -> list[str]:
        """Return the keys in use that the basic model lacks."""
        return list(self.model_dump(exclude=_BASIC_KEYS, exclude_defaults=True))


class Bernoulli(Channel):
    """A channel that is good in each slot with probability `p`, whatever came before."""

    has_memory: ClassVar[bool] = False
    p: Probability

    def matrix(self) -> Float[np.ndarray, "2 2"]:
        return np.array([[1 - self.p, self.p]] * 2)


class GilbertElliott(Channel):
    """A Markov channel with two states, bad (0) and good (1)."""

    p11: Probability  # of a good slot after a good one
    p01: Probability  # of a good slot after a bad one
    success: ProbabilityByState | None = None

    @model_validator(mode="after")
    def _check_success(self) -> Self:
        _check_length("success", self.success, 2)
        return self

    def matrix(self) -> Float[np.ndarray, "2 2"]:
        return np.array([[1 - self.p01, self.p01], [1 - self.p11, self.p11]])

    def success_by_state(self) -> Sequence[float] | None:
        return None if self.success == _ON_OFF else self.success

    def features(self) -> list[str]:
        keys = super().features()
        if self.success == _ON_OFF:  # this only spells out the default
            return [key for key in keys if key != "success"]
        return keys


class Markov(Channel):
    """A Markov channel with any transition matrix."""

    transition: Annotated[
        tuple[ProbabilityByState, ...], non_empty_list("[[0.9, 0.1], [0.4, 0.6]]")
    ]
    success: ProbabilityByState
    start: ProbabilityByState | None = None  # chooses a stationary distribution, if there are many

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        states = len(self.transition)
        if states > limits.MAX_CHANNEL_STATES:
            problem = f"has {states} states, and the limit is {limits.MAX_CHANNEL_STATES}."
            raise BadKey("transition", f"{problem} Merge states that are alike.")
        for state, row in enumerate(self.transition):
            if len(row) != states:
                problem = f"has {len(row)} entries, but the matrix has {states} rows."
                raise BadKey(("transition", state), f"{problem} Make the matrix square.")
            check_sum_is_one(("transition", state), row)
        _check_length("success", self.success, states)
        _check_length("start", self.start, states)
        return self

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if self.start is not None:
            check_sum_is_one(("start",), self.start)
        stationary = self.stationary()
        example = f"'start: [{', '.join(f'{share:.7g}' for share in stationary.round(12))}]'"
        if self.start is None:
            # The stationary distribution is unique if every first state leads to the same one.
            if np.ptp(_limiting_matrix(self.matrix()), axis=0).max() > PROBABILITY_TOLERANCE:
                raise BadKey(
                    "transition",
                    "has several stationary distributions, since some states never reach each "
                    f"other. Choose one, for example with {example}.",
                )
        elif np.abs(stationary - self.start).max() > _START_TOLERANCE + sum(
            rounding_errors(self.start)
        ):
            problem = "is not a stationary distribution of the matrix, and runs start in one."
            raise BadKey("start", f"{problem} Write {example}, the one that it converges to.")
        return self

    def matrix(self) -> Float[np.ndarray, "states states"]:
        rows = np.array(self.transition)
        return rows / rows.sum(axis=1, keepdims=True)  # typed rows sum to 1 only approximately

    def success_by_state(self) -> Sequence[float] | None:
        return None if self.success == _ON_OFF else self.success

    def stationary(self) -> Float[np.ndarray, " states"]:
        """Return the stationary distribution that `start`, or else a uniform start, leads to."""
        start_weights = np.array(self.start or [1] * len(self.transition))
        weights = start_weights @ _limiting_matrix(self.matrix())
        return weights / weights.sum()


class TraceChannel(Channel):
    """A measured channel. Rollouts replay it, and all else uses the chain that is fitted to it."""

    trace: Any  # a file's path, or from Python an array
    column: str | int | None = None  # its name in the file's header, or its number from 1
    holds: Annotated[str, one_of(*HOLDS)] | None = None  # successes, unless its name says loss
    header: bool | None = None  # whether the file has one, if that cannot be told
    _measured: Trace = PrivateAttr()

    @model_validator(mode="after")
    def _load(self) -> Self:
        try:
            self._measured = load_trace(self.trace, self.column, self.holds, self.header)
        except ValueError as error:
            raise BadKey("trace", str(error)) from None
        return self

    @field_serializer("trace")
    def _as_given(self, trace: Any) -> Any:
        return trace if isinstance(trace, TraceArray) else str(trace)

    @property
    def measured(self) -> Trace:
        return self._measured

    def matrix(self) -> Float[np.ndarray, "states states"]:
        return self.measured.transition

    def success_by_state(self) -> Sequence[float] | None:
        success = self.measured.channel_keys()["success"]
        return None if tuple(success) == _ON_OFF else success

    def features(self) -> list[str]:
        return ["trace"]


def read_channel(written: Any) -> Channel:
    """Check a user's `channel` as the subclass of `Channel` that its keys belong to."""
    if isinstance(written, Channel):
        return written
    if not isinstance(written, Mapping) or not written:
        forms = "{p: ...}, {p11: ..., p01: ...}, {transition: ..., success: ...} or {trace: FILE}"
        raise ValueError(f"is not a channel. Write {forms}.")
    return Channel.read(written)


def stationary_good_probability(p11: Any, p01: Any) -> Any:
    """Return the stationary probability of the good state of two-state chains.

    It is p01 / (1 - p11 + p01). For a chain that never changes state, that is 0 / 0, and the result
    is 1. No `if` is used, so that the arguments can be NumPy or JAX arrays as well as numbers.
    """
    change_rate = (1 - p11) + p01
    never_changes = change_rate == 0
    return (p01 + never_changes) / (change_rate + never_changes)


def _limiting_matrix(
    matrix: Float[np.ndarray, "states states"],
) -> Float[np.ndarray, "states states"]:
    """Return the matrix whose row i is the long-run share of each state, starting from state i.

    It is a high power of the lazy chain (P + I) / 2. That chain has the same long-run shares as P,
    but is aperiodic, so its powers converge.
    """
    power = (matrix + np.eye(len(matrix))) / 2
    for _ in range(_SQUARINGS):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)  # or squaring would amplify rounding errors
    return power


def _check_length(key: str, values: Sequence[float] | None, states: int) -> None:
    if values is not None and len(values) != states:
        problem = f"has {len(values)} entries, but the channel has {states} states."
        raise BadKey(key, f"{problem} Give one for each state.")
