"""AoI users in the generate-at-will model."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.users import AoIUser
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.costs import Costs
from aoi_jax.model.source import Source
from aoi_jax.model.transitions import Axis, Reset, Shift, Transition


class AtWill(Source):
    """An AoI user who always has a fresh update, so that a delivery resets its age to 1."""

    costs: Costs | None  # This is None if all the users' costs are linear.

    @classmethod
    def describes(cls, user: Any) -> bool:
        return isinstance(user, AoIUser)

    @classmethod
    def build(cls, users: Sequence[Any], scenario: Scenario) -> Self:
        weight = np.array([user.weight for user in users], float)
        return cls(weight, Costs.build([user.cost for user in users]))

    @classmethod
    def axes(cls, user: Any, scenario: Scenario) -> tuple[Axis, ...]:
        return (Axis("age", 1, scenario.max_age),)

    def after_delivery(self) -> Sequence[Transition]:
        return [Reset("age", 1)]

    def after_no_delivery(self) -> Sequence[Transition]:
        return [Shift("age", 1)]

    def cost(self, age: AnyArray) -> AnyArray:
        return age if self.costs is None else self.costs.at(age)
