"""AoI users whose updates arrive at random, as in Kadota and Modiano (arXiv 1905.07020).

The level `update` is 0 if none is held, and else the age that delivering it would give. A slot's
arrival is the last move of the slot before, so that the scheduler sees it.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model.sampling import AnyArray, Categorical
from aoi_jax.model.sources.at_will import AtWill
from aoi_jax.model.transitions import Axis, Gather, Grow, Maybe, Reset, Shift, Transition, Variables


class Unbuffered(AtWill):
    """An update is dropped unless it is delivered in the slot that it arrives in."""

    arrival: Categorical

    @classmethod
    def describes(cls, user: Any) -> bool:
        return super().describes(user) and user.arrival < 1

    @classmethod
    def build(cls, users: Sequence[Any], scenario: Scenario) -> Self:
        at_will = AtWill.build(users, scenario)
        arrival = np.array([[1 - user.arrival, user.arrival] for user in users])
        return cls(at_will.weight, at_will.costs, Categorical.of(arrival))

    @classmethod
    def axes(cls, user: Any, scenario: Scenario) -> tuple[Axis, ...]:
        return Axis("age", 1, scenario.max_age), Axis("update", 0, 1)

    def at_run_start(self) -> Sequence[Transition]:
        return [Maybe(self.arrival, [Reset("update", 1)])]

    def after_delivery(self) -> Sequence[Transition]:
        return [Reset("age", 1), Reset("update", 0), *self.at_run_start()]

    def after_no_delivery(self) -> Sequence[Transition]:
        return [Shift("age", 1), Reset("update", 0), *self.at_run_start()]

    def can_send(self, variables: Variables) -> Bool[AnyArray, "..."]:
        return variables["update"] > 0


class Buffered(Unbuffered):
    """The latest update is kept until it is delivered."""

    @classmethod
    def describes(cls, user: Any) -> bool:
        return super().describes(user) and user.buffer == "latest"

    @classmethod
    def axes(cls, user: Any, scenario: Scenario) -> tuple[Axis, ...]:
        return Axis("age", 1, scenario.max_age), Axis("update", 0, scenario.max_age)

    def after_delivery(self) -> Sequence[Transition]:
        as_old_as_the_update = Gather("age", lambda variables: jnp.maximum(variables["update"], 1))
        return [as_old_as_the_update, Reset("update", 0), *self.at_run_start()]

    def after_no_delivery(self) -> Sequence[Transition]:
        return [Shift("age", 1), Grow("update"), *self.at_run_start()]
