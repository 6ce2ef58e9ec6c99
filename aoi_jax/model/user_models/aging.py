"""What the models of AoI users share: an age with a cap, and a cost of that age."""

from dataclasses import field
from typing import Any, ClassVar

import jax.numpy as jnp

from aoi_jax.model.costs import Costs
from aoi_jax.model.user_model import State, UserModel
from aoi_jax.model.user_models.wrapper import innermost


class Aging(UserModel):
    """A model with the state variable `age`."""

    # Whether a delivery always replaces the age. If not, the age may go on growing after one.
    delivery_resets_age: ClassVar[bool] = True

    max_age: int
    costs: Costs | None  # None if the cost is the age itself
    # Built-in models are told apart by their fields' values, among which `Costs` lists neither its
    # formula nor its table. Without this, users with unlike costs would share one program.
    cost_formula: str = field(init=False)

    def __post_init__(self) -> None:
        costs = self.costs
        self.cost_formula = "linear" if costs is None else repr((costs.forms, costs.tables))

    def capped(self, age: Any) -> Any:
        return jnp.minimum(age, self.max_age)

    def cost(self, state: State) -> Any:
        return state["age"] if self.costs is None else self.costs.at(state["age"])


def aging_model(source: Any) -> Aging | None:
    """Return the model inside a `ModelSource`, if it is a built-in one with an age."""
    model = innermost(source.program.example)
    return model if isinstance(model, Aging) else None
