"""Arrivals that can happen only in the slots `offset`, `offset + period`, and so on."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.user_model import State


class ArrivalClock(eqx.Module):
    """Keeps the state variable `countdown`: the slots until the next one that can have an arrival.

    If every slot can have one, there is nothing to count, and the variable is left out.
    """

    probability: Float[AnyArray, ""]  # of an arrival in such a slot
    offset: Int[AnyArray, ""]
    period: int
    longest_countdown: int

    @classmethod
    def of(cls, user: Any) -> Self:
        """Return the clock of a user's keys `arrival`, `period` and `offset`."""
        period, offset = user.period or 1, user.offset or 0
        return cls(np.array(user.arrival), np.array(offset), period, max(period - 1, offset))

    def variables(self) -> dict[str, range]:
        return {"countdown": range(self.longest_countdown + 1)} if self.longest_countdown else {}

    def countdown(self, state: State) -> Any:
        return state["countdown"] if self.longest_countdown else 0

    def start(self) -> tuple[dict[str, int], float]:
        """Return the clock in a run's first slot, and the probability of an arrival there."""
        first = {"countdown": int(self.offset)} if self.longest_countdown else {}
        return first, float(self.probability) if self.offset == 0 else 0.0

    def tick(self, state: State) -> tuple[dict[str, Any], Any]:
        """Return the clock in the next slot, and the probability of an arrival there."""
        if not self.longest_countdown:
            return {}, self.probability
        countdown = jnp.where(state["countdown"] > 0, state["countdown"], self.period) - 1
        return {"countdown": countdown}, jnp.where(countdown == 0, self.probability, 0)
