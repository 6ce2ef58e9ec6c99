"""What a slot at some age costs, before the user's weight."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from aoi_jax.config.schema.values import BadKey, Number, Section, keyword, listed

# Each takes NumPy or jax.numpy, the age and the form's number.
FORMULAS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "linear": lambda library, age, _: age,
    "log": lambda library, age, _: library.log(age),
    "power": lambda library, age, exponent: age**exponent,
    "exponential": lambda library, age, base: base**age,
    "above": lambda library, age, threshold: (age > threshold) + 0 * age,
}
_FORMS = "linear, log, {power: 2}, {exponential: 1.5}, {above: 10} or {table: [1, 2, 5]}"


class AgeCost(Section):
    """Exactly one of the fields is given."""

    power: Number | None = None
    exponential: Number | None = None
    above: Annotated[Number, Field(ge=0)] | None = None
    table: Annotated[tuple[Annotated[Number, Field(ge=0)], ...], listed("[1, 2, 5]")] | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if len(self.model_dump(exclude_none=True)) != 1:
            raise ValueError(f"needs exactly one form. Write {_FORMS}.")
        falls = "makes the cost fall with age."
        for key, value, least in (("power", self.power, 0), ("exponential", self.exponential, 1)):
            if value is not None and value < least:
                raise BadKey(key, f"{value:g} {falls} Make it at least {least}.")
        for position, (earlier, later) in enumerate(itertools.pairwise(self.table or ()), 1):
            if later < earlier:
                mend = f"Make it at least {earlier:g}, the entry before it."
                raise BadKey(("table", position), f"{later:g} {falls} {mend}")
        return self


def _read_cost(given: Any) -> str | AgeCost:
    if isinstance(given, Mapping | AgeCost):
        return AgeCost.model_validate(given)
    if keyword(given) not in ("linear", "log"):
        raise ValueError(f"{str(given)[:40]!r} is not a cost. Write {_FORMS}.")
    return keyword(given)


Cost = Annotated[str | AgeCost, BeforeValidator(_read_cost)]


def form_of(cost: str | AgeCost) -> tuple[str, Any]:
    """The name of its form, and its number or table."""
    if isinstance(cost, str):
        return cost, 0.0
    return next((name, value) for name, value in cost if value is not None)


def cost_at(cost: str | AgeCost, age: int) -> float:
    """Infinite if it overflows."""
    form, value = form_of(cost)
    try:
        return value[:age][-1] if form == "table" else FORMULAS[form](np, float(age), value)
    except OverflowError:
        return math.inf
