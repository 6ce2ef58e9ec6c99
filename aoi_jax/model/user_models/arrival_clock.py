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
    period: Int[AnyArray, ""]
    # The bits of the longest countdown. Users for whom they are equal share their compiled code.
    # The solvers give all those users the same ranges, so their periods must not be far apart.
    bits: int

    @classmethod
    def of(cls, user: Any) -> Self:
        """Return the clock of a user's keys `arrival`, `period` and `offset`."""
        period, offset = user.period or 1, user.offset or 0
        bits = max(period - 1, offset).bit_length()
        return cls(np.array(user.arrival), np.array(offset), np.array(period), bits)

    def variables(self) -> dict[str, range]:
        return {"countdown": range(max(self.period, self.offset + 1))} if self.bits else {}

    def countdown(self, state: State) -> Any:
        return state["countdown"] if self.bits else 0

    def start(self) -> tuple[dict[str, int], float]:
        """Return the clock in a run's first slot, and the probability of an arrival there."""
        first = {"countdown": int(self.offset)} if self.bits else {}
        return first, float(self.probability) if self.offset == 0 else 0.0

    def tick(self, state: State) -> tuple[dict[str, Any], Any]:
        """Return the clock in the next slot, and the probability of an arrival there."""
        if not self.bits:
            return {}, self.probability
        countdown = jnp.where(state["countdown"] > 0, state["countdown"], self.period) - 1
        return {"countdown": countdown}, jnp.where(countdown == 0, self.probability, 0)
