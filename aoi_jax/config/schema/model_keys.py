"""The nested keys of the built-in user models: powers, batteries, tracked sources and chains."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from aoi_jax.config import limits
from aoi_jax.config.schema.section import Section
from aoi_jax.config.schema.values import (
    BadKey,
    Number,
    Probability,
    WholeNumber,
    check_sum_is_one,
    non_empty_list,
    read_number,
)

Energy = Annotated[Number, Field(ge=0, le=limits.MAX_COEFFICIENT)]
Matrix = Annotated[
    tuple[Annotated[tuple[Probability, ...], non_empty_list("[0.9, 0.1]")], ...],
    non_empty_list("[[0.9, 0.1], [0, 1]]"),
]


def _read_energies(written: Any) -> float | tuple[float, ...]:
    is_list = isinstance(written, list | tuple) and len(written) > 0
    energies = tuple(float(read_number(entry)) for entry in (written if is_list else [written]))
    if not all(0 <= energy <= limits.MAX_COEFFICIENT for energy in energies):
        raise ValueError(f"is out of range. Use 0 to {limits.MAX_COEFFICIENT:g}.")
    return energies if is_list else energies[0]


class Power(Section):
    """One power level. `energy` is a number, or a list with one for each channel state seen."""

    energy: Annotated[float | tuple[float, ...], BeforeValidator(_read_energies)]
    success: Probability = 1.0  # It multiplies the channel's probability.

    def energies(self) -> tuple[float, ...]:
        return self.energy if isinstance(self.energy, tuple) else (self.energy,)


class Battery(Section):
    capacity: Annotated[WholeNumber, Field(ge=1, le=limits.MAX_VARIABLE)]
    harvest: Probability  # of gaining one unit in a slot


class Tracks(Section):
    """A symmetric Markov source, whose value the receiver tracks."""

    states: Annotated[WholeNumber, Field(ge=2, le=limits.MAX_VARIABLE)]
    stay: Probability


class ChainAction(Section):
    """One action of a `chain`, with its transition matrices."""

    next: Matrix
    next_if_delivered: Matrix | None = None
    energy: Energy | None = None  # 1 by default, but idling takes none

    @model_validator(mode="after")
    def _check_rows(self) -> Self:
        for key, matrix in self.matrices().items():
            for number, row in enumerate(matrix):
                if len(row) != len(matrix):
                    problem = f"has {len(row)} entries, but the matrix has {len(matrix)} rows."
                    raise BadKey((key, number), f"{problem} Make the matrix square.")
                check_sum_is_one((key, number), row)
        return self

    def matrices(self) -> dict[str, tuple[tuple[float, ...], ...]]:
        """Return the matrices that are given, by their keys."""
        given = {"next": self.next, "next_if_delivered": self.next_if_delivered}
        return {key: matrix for key, matrix in given.items() if matrix is not None}


def check_chain(states: int, start: int, actions: Mapping[str, ChainAction]) -> None:
    """Check that the parts of a chain fit together. `states` is the length of its `cost`."""
    if "idle" not in actions:
        fix = "Add 'idle: {next: ...}', with the matrix of a slot without a transmission."
        raise BadKey("actions", f"has no 'idle'. {fix}")
    if len(actions) == 1:
        fix = "Add an action such as 'send: {next: ..., next_if_delivered: ...}'."
        raise BadKey("actions", f"has no way to send. {fix}")
    if len(actions) - 1 > limits.MAX_WAYS_TO_SEND:
        problem = f"has {len(actions) - 1} ways to send, and the limit is"
        raise BadKey("actions", f"{problem} {limits.MAX_WAYS_TO_SEND}. Remove some.")
    for key in ("energy", "next_if_delivered"):
        if getattr(actions["idle"], key):
            raise BadKey(
                ("actions", "idle", key), "has no effect, since idling sends nothing. Remove it."
            )
    for name, action in actions.items():
        for key, matrix in action.matrices().items():
            if len(matrix) != states:
                problem = f"has {len(matrix)} rows, but cost has {states} entries."
                raise BadKey(("actions", name, key), f"{problem} Give both one for each state.")
    if start >= states:
        raise BadKey("start", f"{start} is not a state. Use 0 to {states - 1}.")
