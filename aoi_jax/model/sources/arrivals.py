"""AoI users whose updates arrive at random, as in Kadota and Modiano (arXiv 1905.07020).

The state variable `update` is 0 if the user holds no update. Otherwise it is the age that
delivering the update would give, so a fresh one is 1. An update that arrives at the start of a slot
is modelled as the last transition of the slot before, so that the scheduler sees it.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.sampling import Categorical
from aoi_jax.model.sources.at_will import AtWill
from aoi_jax.model.transitions import Axis, Gather, Grow, Maybe, Reset, Shift, Transition, Variables


class Unbuffered(AtWill):
    """An update is dropped unless it is delivered in the slot that it arrives in."""

    arrival: Categorical  # The distribution of the number of arrivals in a slot: 0 or 1.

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
        return [self._new_arrival()]

    def after_delivery(self) -> Sequence[Transition]:
        return [Reset("age", 1), Reset("update", 0), self._new_arrival()]

    def after_no_delivery(self) -> Sequence[Transition]:
        return [Shift("age", 1), Reset("update", 0), self._new_arrival()]

    def can_send(self, variables: Variables) -> Bool[AnyArray, "..."]:
        return variables["update"] > 0

    def _new_arrival(self) -> Transition:
        """Return the random arrival of a fresh update, which replaces any that is held."""
        return Maybe(self.arrival, [Reset("update", 1)])


class Buffered(Unbuffered):
    """The latest update is kept until it is delivered."""

    @classmethod
    def describes(cls, user: Any) -> bool:
        return super().describes(user) and user.buffer == "latest"

    @classmethod
    def axes(cls, user: Any, scenario: Scenario) -> tuple[Axis, ...]:
        return Axis("age", 1, scenario.max_age), Axis("update", 0, scenario.max_age)

    def after_delivery(self) -> Sequence[Transition]:
        # Only a user who holds an update can deliver, but the result must be a valid age in every
        # state.
        take_age_of_update = Gather("age", lambda variables: jnp.maximum(variables["update"], 1))
        return [take_age_of_update, Reset("update", 0), self._new_arrival()]

    def after_no_delivery(self) -> Sequence[Transition]:
        return [Shift("age", 1), Grow("update"), self._new_arrival()]
