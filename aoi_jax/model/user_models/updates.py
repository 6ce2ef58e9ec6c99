"""An AoI user whose updates are fresh at will, or arrive at random or periodically."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.costs import Cost
from aoi_jax.model.user_model import Outcomes, State
from aoi_jax.model.user_models.arrival_clock import ArrivalClock
from aoi_jax.model.user_models.base import Aging, Structure


class FreshUpdates(Aging):
    """The user samples a new update whenever it sends."""

    def structure(self) -> Structure:
        return self.sawtooth(restarts_at_1=True, failure_is_idling=True, latest_update=True)

    def variables(self) -> dict[str, range]:
        return {"age": range(1, self.max_age + 1)}

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        return {"age": 1 if delivered else self.capped(state["age"] + 1)}


class ArrivingUpdates(Aging):
    """The variable `update` is 0 if none is held, and else the age that delivering it gives."""

    clock: ArrivalClock
    longest_wait: Int[AnyArray, ""]  # the largest value of `update`; 1 if there is no buffer
    can_wait: bool  # whether that is above 1
    has_buffer: bool

    def structure(self) -> Structure:
        return self.sawtooth(
            "update",
            restarts_at_1=not self.can_wait,
            failure_is_idling=True,
            latest_update=not self.clock.bits,
        )

    def variables(self) -> dict[str, range]:
        ages, updates = range(1, self.max_age + 1), range(self.longest_wait + 1)
        return {"age": ages, "update": updates} | self.clock.variables()

    def start(self) -> Outcomes:
        clock, arrives = self.clock.start()
        return [(arrives, clock | {"update": 1}), (1 - arrives, clock)]

    def allowed(self, state: State, action: str) -> Any:
        return state["update"] > 0

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        update = state["update"]
        age_of_update = jnp.maximum(update, 1) if self.can_wait else 1
        age = age_of_update if delivered else self.capped(state["age"] + 1)
        kept: Any = 0
        if self.has_buffer and not delivered:
            kept = jnp.where(update > 0, jnp.minimum(update + 1, self.longest_wait), 0)
        clock, arrives = self.clock.tick(state)
        return [
            (arrives, clock | {"age": age, "update": 1}),
            (1 - arrives, clock | {"age": age, "update": kept}),
        ]

    def view(self, state: State) -> dict[str, Any]:
        return {"update": state["update"]}

    def mean_arrivals(self) -> Any:
        return self.clock.probability / self.clock.period

    def keeps_updates(self) -> bool:
        return self.has_buffer


def updates_model(user: Any, max_age: int) -> Aging:
    """Return the model of an AoI user whose keys ask for no other."""
    cost = Cost.build(user.cost)
    if user.period is None and user.arrival == 1:
        return FreshUpdates(max_age, cost)
    has_buffer = user.buffer == "latest"
    longest_wait = max_age if has_buffer else 1
    if user.arrival == 1:  # A held update is then replaced within one period.
        longest_wait = min(longest_wait, user.period)
    clock = ArrivalClock.of(user)
    return ArrivingUpdates(
        max_age, cost, clock, np.array(longest_wait), longest_wait > 1, has_buffer
    )
