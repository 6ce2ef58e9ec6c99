"""The costs of age of some stacked users, who may differ in their form."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from aoi_jax.config.schema.costs import FORMULAS, AgeCost, form_of
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import AnyArray

_LARGEST = 1e100  # an age with no cap could overflow an exponential, or its square


class Costs(PytreeDataclass):
    forms: tuple[str, ...] = field(metadata={"static": True})  # those in use
    tables: tuple[tuple[float, ...], ...] = field(metadata={"static": True})  # equally long
    form: Int[AnyArray, "..."]
    number: Float[AnyArray, "..."]  # for a table, its row in `tables`

    @classmethod
    def build(cls, costs: Sequence[str | AgeCost]) -> Self | None:
        """None if all are linear."""
        given = list(map(form_of, costs))
        if (forms := tuple(sorted({form for form, _ in given}))) == ("linear",):
            return None
        tables = list(dict.fromkeys(value for form, value in given if form == "table"))
        numbers = [tables.index(value) if form == "table" else value for form, value in given]
        longest = max(map(len, tables), default=0)
        padded = tuple(own + own[-1:] * (longest - len(own)) for own in tables)
        form = np.array([forms.index(form) for form, _ in given], np.int32)
        return cls(forms, padded, form, np.array(numbers, float))

    def at(self, age: Any) -> Float[AnyArray, "..."]:
        """Ages broadcast against the users. On the host, this stays in NumPy."""
        library: Any = jnp if any(isinstance(own, jax.Array) for own in (age, self.form)) else np
        age = library.asarray(age)
        age = age if age.dtype.kind == "f" else age.astype(self.number.dtype)
        cost = 0 * age
        for position, form in enumerate(self.forms):
            applies = self.form == position
            number = library.where(applies, self.number, 0).astype(age.dtype)
            if form == "table":
                table = library.asarray(self.tables, age.dtype)
                column = library.clip(age, 1, table.shape[1]).astype(np.int32) - 1
                own = table[number.astype(np.int32), column]
            else:
                own = FORMULAS[form](library, age, number)
            cost = library.where(applies, own, cost)
        return library.minimum(cost, min(_LARGEST, float(np.finfo(age.dtype).max)))
