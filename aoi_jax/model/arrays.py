"""Helpers for code that runs both on the host, with NumPy, and in compiled code, with JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = Any  # A NumPy array on the host, or a JAX array in compiled code.


def array_library(*arrays: Any) -> Any:
    """Return `jax.numpy` if any of the arrays is a JAX array, and otherwise `numpy`.

    Work on the host should stay in NumPy, because JAX would compile each small operation.
    """
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def stack_padded(arrays: list[np.ndarray]) -> np.ndarray:
    """Stack arrays of different sizes along a new first axis, padding each with zeros."""
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.array(arrays, float)
    largest_shape = np.max(list(shapes), axis=0)
    stacked = np.zeros((len(arrays), *largest_shape))
    for row, array in zip(stacked, arrays, strict=True):
        row[tuple(slice(size) for size in array.shape)] = array
    return stacked
