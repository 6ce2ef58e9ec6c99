"""A deadline user: packets arrive at a frame's start, and those left at its end are dropped."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.user_model import Outcomes, State, UserModel


class FramePackets(UserModel):
    """The variable `queue` counts the frame's packets that are still to be delivered."""

    counts: Int[AnyArray, " counts"]  # the numbers of packets that a frame can start with
    probabilities: Float[AnyArray, " counts"]
    most_packets: int
    packets_per_slot: Float[AnyArray, ""]  # on average

    def variables(self) -> dict[str, range]:
        return {"queue": range(self.most_packets + 1)}

    def allowed(self, state: State, action: str) -> Any:
        return state["queue"] > 0

    def outcomes(self, state: State, action: str, delivered: bool) -> Outcomes:
        return {"queue": jnp.maximum(state["queue"] - 1, 0)} if delivered else {}

    def frame_start(self, state: State) -> Outcomes:
        return [(self.probabilities, {"queue": self.counts})]

    def cost(self, state: State) -> Any:
        return 0.0

    def drops(self, state: State, action: str, delivered: bool) -> Any:
        """Every packet is delivered or dropped, so this has the mean of the drops."""
        return self.packets_per_slot - delivered
