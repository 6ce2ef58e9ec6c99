"""Random choices. The DP reads their probabilities; the simulator compares them with a draw."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt, UInt32

AnyArray = Any  # NumPy on the host, JAX inside a kernel
DRAW_RANGE = 2**31  # a draw is a uniform whole number below this, so that certainty fits in uint32


class Categorical(NamedTuple):
    """The chance of 0, 1, 2, ... A draw chooses the number of `thresholds` that it reaches."""

    mass: Float[AnyArray, "*users choices"]
    thresholds: UInt[AnyArray, "*users choices-1"]

    @classmethod
    def of(cls, mass: Float[np.ndarray, "*users choices"]) -> Self:
        return cls(mass, np.rint(mass.cumsum(axis=-1)[..., :-1] * DRAW_RANGE).astype(np.uint32))

    def sample(self, draw: UInt32[AnyArray, "..."]) -> Int[Array, "..."]:
        return jnp.sum(draw[..., None] >= self.thresholds, axis=-1, dtype=jnp.int32)


def stack_padded(arrays: list[np.ndarray]) -> np.ndarray:
    """Stack users' arrays, filling the smaller ones out with zeros."""
    stacked = np.zeros((len(arrays), *np.max([array.shape for array in arrays], axis=0)))
    for row, array in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stacked
