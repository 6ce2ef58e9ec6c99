"""Costs that are functions of the age, such as a power or a table, for several users at once."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.config.schema.costs import COST_FORMULAS, AgeCost, form_of
from aoi_jax.model.arrays import AnyArray, array_library
from aoi_jax.model.pytrees import PytreeDataclass

# Costs are clipped to this. At an age with no cap, an exponential or its square could overflow.
_MAX_COST = 1e100


class Costs(PytreeDataclass):
    """The cost functions of a group of users, who may each have a different form of cost.

    Attributes:
        forms: The names of the forms in use, such as "log", "power" and "table".
        tables: The distinct tables in use, padded to one length by repeating their last entries.
        form_index: For each user, the position of its form in `forms`.
        parameter: For each user, the number in its formula, such as the exponent. For a table, it
            is the table's position in `tables`.
    """

    forms: tuple[str, ...] = field(metadata={"static": True})
    tables: tuple[tuple[float, ...], ...] = field(metadata={"static": True})
    form_index: Int[AnyArray, "..."]
    parameter: Float[AnyArray, "..."]

    @classmethod
    def build(cls, costs: Sequence[str | AgeCost]) -> Self | None:
        """Build the costs from each user's `cost` key. Return None if all of them are linear."""
        forms_and_values = [form_of(cost) for cost in costs]
        forms = tuple(sorted({form for form, _ in forms_and_values}))
        if forms == ("linear",):
            return None
        tables = list(dict.fromkeys(value for form, value in forms_and_values if form == "table"))
        longest = max(map(len, tables), default=0)
        parameters = [
            tables.index(value) if form == "table" else value for form, value in forms_and_values
        ]
        return cls(
            forms=forms,
            tables=tuple(table + table[-1:] * (longest - len(table)) for table in tables),
            form_index=np.array([forms.index(form) for form, _ in forms_and_values], np.int32),
            parameter=np.array(parameters, float),
        )

    def at(self, age: Any) -> Float[AnyArray, "..."]:
        """Return the cost at some ages, whose last axis broadcasts against the users."""
        library = array_library(age, self.form_index)
        age = library.asarray(age)
        if age.dtype.kind != "f":
            age = age.astype(self.parameter.dtype)
        cost = 0 * age
        # Each form is evaluated for all users, and the result is kept for those who have that form.
        for index, form in enumerate(self.forms):
            has_form = self.form_index == index
            parameter = library.where(has_form, self.parameter, 0).astype(age.dtype)
            if form == "table":
                tables = library.asarray(self.tables, age.dtype)
                column = library.clip(age, 1, tables.shape[1]).astype(np.int32) - 1
                cost_in_form = tables[parameter.astype(np.int32), column]
            else:
                cost_in_form = COST_FORMULAS[form](library, age, parameter)
            cost = library.where(has_form, cost_in_form, cost)
        return library.minimum(cost, min(_MAX_COST, float(np.finfo(age.dtype).max)))
