"""The keys of `packets` and `frame_length`: counts that are fixed, or drawn for each frame."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from jaxtyping import Float
from pydantic import BeforeValidator, Field, model_validator

from aoi_jax.config import limits
from aoi_jax.config.schema.section import Section
from aoi_jax.config.schema.values import (
    BadKey,
    Probability,
    WholeNumber,
    check_sum_is_one,
    read_whole_number,
)

Count = Annotated[WholeNumber, Field(ge=0, le=limits.MAX_FRAME_LENGTH)]


class Binomial(Section):
    """The number of successes in `n` independent trials of probability `p`."""

    n: Count
    p: Probability


class Uniform(Section):
    """Equally likely counts from `low` to `high`, both included."""

    low: Count
    high: Count

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.low > self.high:
            raise BadKey("low", f"{self.low} is above high ({self.high}). Swap them.")
        return self


class Distribution(Section):
    """The distribution of a random count. Exactly one of the fields is given."""

    table: dict[Count, Probability] | None = None
    binomial: Binomial | None = None
    uniform: Uniform | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if sum(form is not None for form in (self.table, self.binomial, self.uniform)) != 1:
            raise ValueError("needs exactly one of: table, binomial, uniform. Keep one.")
        if self.table is not None:
            check_sum_is_one(("table",), self.table.values())
        return self


def _read_count_or_distribution(written: Any) -> int | Distribution:
    if isinstance(written, Mapping) and written and all(str(key).isdigit() for key in written):
        written = {"table": written}  # `table:` may be left out
    if isinstance(written, Mapping | Distribution):
        return Distribution.model_validate(written)
    count = read_whole_number(written)
    if not 0 <= count <= limits.MAX_FRAME_LENGTH:  # 0 is refused later, with a more exact message
        raise ValueError(f"{count} is out of range. Use 1 to {limits.MAX_FRAME_LENGTH:,}.")
    return count


CountOrDistribution = Annotated[int | Distribution, BeforeValidator(_read_count_or_distribution)]


def probabilities(count: int | Distribution) -> Float[np.ndarray, " counts"]:
    """Return the probabilities of 0, 1, ... up to the largest value that the count can take.

    >>> probabilities(2)
    array([0., 0., 1.])
    """
    if isinstance(count, int):
        mass = np.zeros(count + 1)
        mass[count] = 1
        return mass
    if count.binomial is not None:
        from scipy.stats import binom  # imported only here, because that is slow

        trials = count.binomial.n
        weights = dict(enumerate(binom.pmf(range(trials + 1), trials, count.binomial.p)))
    elif count.uniform is not None:
        weights = dict.fromkeys(range(count.uniform.low, count.uniform.high + 1), 1.0)
    else:
        weights = count.table or {}
    mass = np.zeros(max(weights) + 1)
    mass[list(weights)] = list(weights.values())
    return np.trim_zeros(mass, "b") / mass.sum()


def mean(mass: Float[Any, "*users counts"]) -> Float[Any, "*users"]:
    """Return the mean count, given the probabilities of 0, 1, ... along the last axis."""
    return (mass * np.arange(mass.shape[-1])).sum(axis=-1)
