"""Discrete distributions, sampled by the inverse transform method.

A *draw* is a uniform random integer from 0 to `DRAW_RANGE - 1`. The simulator compares a draw with
a distribution's cumulative probabilities. The DP reads the probabilities themselves.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt, UInt32

from aoi_jax.model.arrays import AnyArray

DRAW_RANGE = 2**31  # With 2**32, the threshold for a probability of 1 would not fit in a uint32.


class Categorical(NamedTuple):
    """A distribution over 0, 1, 2, ..., along the last axis of its arrays.

    Attributes:
        mass: The probability of each value.
        thresholds: The cumulative probabilities, except the last, multiplied by `DRAW_RANGE`.
    """

    mass: Float[AnyArray, "*users choices"]
    thresholds: UInt[AnyArray, "*users choices-1"]

    @classmethod
    def of(cls, mass: Float[np.ndarray, "*users choices"]) -> Self:
        """Build the distribution that has these probabilities."""
        cumulative = mass.cumsum(axis=-1)[..., :-1]
        return cls(mass, np.rint(cumulative * DRAW_RANGE).astype(np.uint32))

    def sample(self, draw: UInt32[AnyArray, "..."]) -> Int[Array, "..."]:
        """Return the value that a draw selects: the number of thresholds that it reaches."""
        return jnp.sum(draw[..., None] >= self.thresholds, axis=-1, dtype=jnp.int32)


def as_fraction(draw: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """Return a draw as a uniform float32 in [0, 1), from its top 24 bits."""
    return (draw >> 7).astype(jnp.int32).astype(jnp.float32) * 2.0**-24
