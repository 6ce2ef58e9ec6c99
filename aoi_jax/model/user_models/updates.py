"""An AoI user whose updates are fresh at will, or arrive at random or periodically."""

from typing import Any

import jax.numpy as jnp

from aoi_jax.model.user_model import Outcomes, State
from aoi_jax.model.user_models.aging import Aging
from aoi_jax.model.user_models.arrival_clock import ArrivalClock


class FreshUpdates(Aging):
    """The user samples a new update whenever it sends."""

    def variables(self) -> dict[str, range]:
        return {"age": range(1, self.max_age + 1)}

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        return {"age": 1 if delivered else self.capped(state["age"] + 1)}


class ArrivingUpdates(Aging):
    """The variable `update` is 0 if none is held, and else the age that delivering it gives."""

    clock: ArrivalClock
    longest_wait: int  # the largest value of `update`; 1 if there is no buffer
    has_buffer: bool

    def variables(self) -> dict[str, range]:
        ages, updates = range(1, self.max_age + 1), range(self.longest_wait + 1)
        return {"age": ages, "update": updates} | self.clock.variables()

    def start(self) -> Outcomes:
        clock, arrives = self.clock.start()
        return [(1 - arrives, clock), (arrives, clock | {"update": 1})]

    def allowed(self, state: State, action: str) -> Any:
        return state["update"] > 0

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        update = state["update"]
        age = jnp.maximum(update, 1) if delivered else self.capped(state["age"] + 1)
        kept: Any = 0
        if self.has_buffer and not delivered:
            kept = jnp.where(update > 0, jnp.minimum(update + 1, self.longest_wait), 0)
        clock, arrives = self.clock.tick(state)
        return [
            (1 - arrives, clock | {"age": age, "update": kept}),
            (arrives, clock | {"age": age, "update": 1}),
        ]
