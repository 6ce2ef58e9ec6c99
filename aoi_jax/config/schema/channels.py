"""Channels: Markov chains with a chance of success in each state."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from jaxtyping import Float
from pydantic import model_validator

from aoi_jax.config import limits
from aoi_jax.config.schema.values import BadKey, Probability, Section, listed

ByState = Annotated[tuple[Probability, ...], listed("[0.1, 0.9]")]
_ROUNDING = 1e-6


class Channel(Section):
    """A subclass's fields are its config keys. The model builds its link from these methods."""

    has_memory: ClassVar[bool] = True  # without memory, the DP needs no axis for its state

    def matrix(self) -> Float[np.ndarray, "states states"]:
        """Row i holds the chance of each state after state i."""
        raise NotImplementedError

    def success_by_state(self) -> Sequence[float] | None:
        """The chance that a transmission succeeds. None: it fails in state 0, and only there."""
        return None

    def stationary(self) -> Float[np.ndarray, " states"]:
        """The long-run share of each state, which is also the law of a run's first state."""
        matrix = self.matrix()
        if len(matrix) == 2:
            good = long_run_good(matrix[1, 1], matrix[0, 1])
            return np.array([1 - good, good])
        return np.full(len(matrix), 1 / len(matrix)) @ _in_the_long_run(matrix)

    def features(self) -> list[str]:
        """The keys in use that the basic model lacks."""
        return list(self.model_dump(exclude={"p", "p11", "p01"}, exclude_defaults=True))


def _in_the_long_run(
    matrix: Float[np.ndarray, "states states"],
) -> Float[np.ndarray, "states states"]:
    """The long-run share of each state, from each first state. Half steps remove any period."""
    power = (matrix + np.eye(len(matrix))) / 2
    for _ in range(100):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power


def _check_length(key: str, values: Sequence[float] | None, states: int) -> None:
    if values is not None and len(values) != states:
        fault = f"has {len(values)} entries, but the channel has {states} states."
        raise BadKey(key, f"{fault} Give one for each state.")


def _check_sum(path: tuple[Any, ...], chances: Sequence[float]) -> None:
    if abs(sum(chances) - 1) > _ROUNDING:
        raise BadKey(path, f"sums to {sum(chances):.8g}. Make it sum to 1.")


class Bernoulli(Channel):
    has_memory: ClassVar[bool] = False
    p: Probability

    def matrix(self) -> Float[np.ndarray, "2 2"]:
        return np.array([[1 - self.p, self.p]] * 2)


class GilbertElliott(Channel):
    p11: Probability
    p01: Probability
    success: ByState | None = None

    @model_validator(mode="after")
    def _check_success(self) -> Self:
        _check_length("success", self.success, 2)
        return self

    def matrix(self) -> Float[np.ndarray, "2 2"]:
        return np.array([[1 - self.p01, self.p01], [1 - self.p11, self.p11]])

    def success_by_state(self) -> Sequence[float] | None:
        return None if self.success == (0, 1) else self.success

    def features(self) -> list[str]:
        return [key for key in super().features() if key != "success" or self.success != (0, 1)]


class Markov(Channel):
    transition: Annotated[tuple[ByState, ...], listed("[[0.9, 0.1], [0.4, 0.6]]")]
    success: ByState
    start: ByState | None = None

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if (states := len(self.transition)) > limits.CHANNEL_STATES:
            fault = f"has {states} states, and the limit is {limits.CHANNEL_STATES}."
            raise BadKey("transition", f"{fault} Merge states that are alike.")
        for number, row in enumerate(self.transition):
            if len(row) != states:
                fault = f"has {len(row)} entries, but the matrix has {states} rows."
                raise BadKey(("transition", number), f"{fault} Make the matrix square.")
            _check_sum(("transition", number), row)
        _check_length("success", self.success, states)
        _check_length("start", self.start, states)
        return self

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if self.start is not None:
            _check_sum(("start",), self.start)
        law = self.stationary()
        example = f"'start: [{', '.join(f'{share:.7g}' for share in law.round(12))}]'"
        if self.start is None and np.ptp(_in_the_long_run(self.matrix()), axis=0).max() > _ROUNDING:
            fault = "has several stationary laws, since some states never reach each other."
            raise BadKey("transition", f"{fault} Choose one, for example with {example}.")
        if self.start is not None and np.abs(law - self.start).max() > 1e-3:
            fault = "is not a stationary law of the matrix, and runs start in one."
            raise BadKey("start", f"{fault} Write {example}, which it leads to.")
        return self

    def matrix(self) -> Float[np.ndarray, "states states"]:
        rows = np.array(self.transition)
        return rows / rows.sum(axis=1, keepdims=True)

    def success_by_state(self) -> Sequence[float] | None:
        return None if self.success == (0, 1) else self.success

    def stationary(self) -> Float[np.ndarray, " states"]:
        law = np.array(self.start or [1] * len(self.transition)) @ _in_the_long_run(self.matrix())
        return law / law.sum()


def long_run_good(p11: Any, p01: Any) -> Any:
    """The share of good slots of two-state chains; 1 for a chain that never changes."""
    change = (1 - p11) + p01
    frozen = change == 0
    return (p01 + frozen) / (change + frozen)


def read_channel(given: Any) -> Channel:
    if isinstance(given, Channel):
        return given
    if not isinstance(given, Mapping) or not given:
        forms = "{p: ...}, {p11: ..., p01: ...} or {transition: ..., success: ...}"
        raise ValueError(f"is not a channel. Write {forms}.")
    return Channel.read(given)
