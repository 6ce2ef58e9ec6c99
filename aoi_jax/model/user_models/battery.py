"""A battery that harvests energy at random."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Float

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.user_model import IDLE, Outcomes, State, independent
from aoi_jax.model.user_models.base import Wrapper


class Battery(Wrapper):
    """The variable `battery` starts full. A slot first spends, and then may gain one unit."""

    capacity: int
    harvest: Float[AnyArray, ""]  # the probability of that gain

    def variables(self) -> dict[str, range]:
        return {**super().variables(), "battery": range(self.capacity + 1)}

    def start(self) -> Outcomes:
        return independent(super().start(), {"battery": self.capacity})

    def allowed(self, state: State, action: str) -> Any:
        is_affordable = state["battery"] >= self.energy(state, action)
        return jnp.logical_and(super().allowed(state, action), is_affordable)

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        left = state["battery"] if action == IDLE else state["battery"] - self.energy(state, action)
        harvesting = [
            (1 - self.harvest, {"battery": left}),
            (self.harvest, {"battery": jnp.minimum(left + 1, self.capacity)}),
        ]
        return independent(super().outcomes(state, action, delivered), harvesting)
