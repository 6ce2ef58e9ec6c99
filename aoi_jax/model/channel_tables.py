"""The two forms in which a `System` shows policies the channels of one kind of user."""

from typing import NamedTuple

from jaxtyping import Float

from aoi_jax.config.schema.channels import stationary_good_probability
from aoi_jax.model.arrays import AnyArray


class Channels(NamedTuple):
    """Channels as the two parameters of a Gilbert-Elliott channel.

    Attributes:
        p11: The probability of success one slot after the channel was in state 1 (good).
        p01: The probability of success one slot after the channel was in state 0 (bad).
    """

    p11: Float[AnyArray, " users"]
    p01: Float[AnyArray, " users"]

    def stationary(self) -> Float[AnyArray, " users"]:
        """Return the long-run share of good slots. It is 1 for a channel that never changes."""
        return stationary_good_probability(self.p11, self.p01)


class Links(NamedTuple):
    """Channels with any number of states, indexed by the state that the scheduler sees.

    Channels with fewer states than the largest are padded with zeros.

    Attributes:
        transition: The probability of each state that is seen next.
        success: The probability that a transmission in this slot succeeds.
        stationary: The long-run share of each state.
    """

    transition: Float[AnyArray, "users states states"]
    success: Float[AnyArray, "users states"]
    stationary: Float[AnyArray, "users states"]
