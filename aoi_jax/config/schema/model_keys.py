"""The nested keys of the built-in user models: powers, batteries, tracked sources and chains."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from aoi_jax.config import limits
from aoi_jax.config.schema.section import Section
from aoi_jax.config.schema.values import (
    BadKey,
    Number,
    Probability,
    WholeNumber,
    non_empty_list,
    read_number,
)

_SUM_TOLERANCE = 1e-6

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
                if abs(sum(row) - 1) > _SUM_TOLERANCE:
                    raise BadKey((key, number), f"sums to {sum(row):.8g}. Make it sum to 1.")
        return self

    def matrices(self) -> dict[str, tuple[tuple[float, ...], ...]]:
        """Return the matrices that are given, by their keys."""
        given = {"next": self.next, "next_if_delivered": self.next_if_delivered}
        return {key: matrix for key, matrix in given.items() if matrix is not None}
