"""The keys of an AoI user's `cost`: what a slot at some age costs, before the user's weight."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from aoi_jax.config.schema.section import Section
from aoi_jax.config.schema.values import BadKey, Number, keyword, non_empty_list, shortened

# Each formula takes the array library (`numpy` or `jax.numpy`), the age and the form's parameter.
COST_FORMULAS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "linear": lambda library, age, _: age,
    "log": lambda library, age, _: library.log(age),
    "power": lambda library, age, exponent: age**exponent,
    "exponential": lambda library, age, base: base**age,
    # Adding `0 * age` turns the boolean into a number of the age's type.
    "above": lambda library, age, threshold: (age > threshold) + 0 * age,
}
_EXAMPLES = "linear, log, {power: 2}, {exponential: 1.5}, {above: 10} or {table: [1, 2, 5]}"
_FALLS_WITH_AGE = "makes the cost fall with age."

NonNegative = Annotated[Number, Field(ge=0)]


class AgeCost(Section):
    """A cost that has a parameter. Exactly one of the fields is given."""

    power: Number | None = None  # the cost is age ** power
    exponential: Number | None = None  # the cost is exponential ** age
    above: NonNegative | None = None  # the cost is 1 if the age is above this, and otherwise 0
    # The table lists the costs from age 1 on, and its last entry holds for all greater ages.
    table: Annotated[tuple[NonNegative, ...], non_empty_list("[1, 2, 5]")] | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        if len(self.model_dump(exclude_none=True)) != 1:
            raise ValueError(f"needs exactly one form. Write {_EXAMPLES}.")
        if self.power is not None and self.power < 0:
            raise BadKey("power", f"{self.power:g} {_FALLS_WITH_AGE} Make it at least 0.")
        if self.exponential is not None and self.exponential < 1:
            fix = "Make it at least 1."
            raise BadKey("exponential", f"{self.exponential:g} {_FALLS_WITH_AGE} {fix}")
        for position, (earlier, later) in enumerate(itertools.pairwise(self.table or ()), 1):
            if later < earlier:
                fix = f"Make it at least {earlier:g}, the entry before it."
                raise BadKey(("table", position), f"{later:g} {_FALLS_WITH_AGE} {fix}")
        return self


def _read_cost(written: Any) -> str | AgeCost:
    if isinstance(written, Mapping | AgeCost):
        return AgeCost.model_validate(written)
    if keyword(written) not in ("linear", "log"):
        raise ValueError(f"{shortened(written)!r} is not a cost. Write {_EXAMPLES}.")
    return keyword(written)


Cost = Annotated[str | AgeCost, BeforeValidator(_read_cost)]  # the text is "linear" or "log"


def form_of(cost: str | AgeCost) -> tuple[str, Any]:
    """Return the name of a cost's form, and its parameter or table, or 0 if it has neither."""
    if isinstance(cost, str):
        return cost, 0.0
    return next((form, parameter) for form, parameter in cost if parameter is not None)


def cost_at(cost: str | AgeCost, age: int) -> float:
    """Return the cost of a slot at one age, or infinity if that overflows."""
    form, parameter = form_of(cost)
    if form == "table":
        return parameter[min(age, len(parameter)) - 1]
    try:
        return COST_FORMULAS[form](np, float(age), parameter)
    except OverflowError:
        return math.inf
