"""Counts that are fixed or drawn anew each frame: packets and frame lengths."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from jaxtyping import Float
from pydantic import BeforeValidator, Field, model_validator

from aoi_jax.config import limits
from aoi_jax.config.schema.values import (
    BadKey,
    Probability,
    Section,
    WholeNumber,
    read_whole_number,
)

Count = Annotated[WholeNumber, Field(ge=0, le=limits.FRAME_LENGTH)]


class Binomial(Section):
    n: Count
    p: Probability


class Uniform(Section):
    low: Count
    high: Count

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.low > self.high:
            raise BadKey("low", f"{self.low} is above high ({self.high}). Swap them.")
        return self


class Distribution(Section):
    """Exactly one of the fields is given."""

    table: dict[Count, Probability] | None = None
    binomial: Binomial | None = None
    uniform: Uniform | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if sum(form is not None for form in (self.table, self.binomial, self.uniform)) != 1:
            raise ValueError("needs exactly one of: table, binomial, uniform. Keep one.")
        if self.table is not None and abs(sum(self.table.values()) - 1) > 1e-6:
            raise BadKey("table", f"sums to {sum(self.table.values()):.8g}. Make it sum to 1.")
        return self


def _read_law(given: Any) -> int | Distribution:
    if isinstance(given, Mapping) and given and all(str(key).isdigit() for key in given):
        given = {"table": given}
    if isinstance(given, Mapping | Distribution):
        return Distribution.model_validate(given)
    count = read_whole_number(given)
    if not 0 <= count <= limits.FRAME_LENGTH:
        raise ValueError(f"{count} is out of range. Use 1 to {limits.FRAME_LENGTH:,}.")
    return count


CountOrDistribution = Annotated[int | Distribution, BeforeValidator(_read_law)]


def probabilities(law: int | Distribution) -> Float[np.ndarray, " counts"]:
    """The probability of 0, 1, ... up to the largest count that can occur."""
    if isinstance(law, int):
        return np.eye(1, law + 1, law)[0]
    if law.binomial is not None:
        from scipy.stats import binom  # slow to import

        n, p = law.binomial.n, law.binomial.p
        table = dict(enumerate(binom.pmf(range(n + 1), n, p)))
    elif law.uniform is not None:
        table = dict.fromkeys(range(law.uniform.low, law.uniform.high + 1), 1.0)
    else:
        table = law.table or {}
    mass = np.zeros(max(table) + 1)
    mass[list(table)] = list(table.values())
    return np.trim_zeros(mass, "b") / mass.sum()


def mean(mass: Float[Any, "*users counts"]) -> Float[Any, "*users"]:
    return (mass * np.arange(mass.shape[-1])).sum(axis=-1)
