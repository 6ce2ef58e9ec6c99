"""Threefry-2x32 with 20 rounds (Salmon et al., 2011), the generator behind `jax.random`."""

from typing import Any

import numpy as np
from jaxtyping import UInt32

Words = tuple[UInt32[Any, "..."], UInt32[Any, "..."]]  # 64 bits, as two halves
# These constants are part of the algorithm. Groups of four rounds alternate between the rotations.
_KEY_PARITY = np.uint32(0x1BD11BDA)
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: Words, counter: Words) -> Words:
    """64 random bits for each key and counter, on NumPy or JAX arrays."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    left, right = counter[0] + key[0], counter[1] + key[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = (right << bits | right >> (32 - bits)) ^ left
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right
