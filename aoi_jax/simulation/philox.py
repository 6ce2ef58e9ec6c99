"""Philox-4x32 with 7 rounds, a counter-based generator that passes TestU01's BigCrush.

See Salmon, Moraes, Dror and Shaw, "Parallel Random Numbers: As Easy as 1, 2, 3", SC 2011.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import UInt32

Word = UInt32[Any, "..."]

ROUNDS = 7
# These constants are part of the algorithm.
_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85


def _high_word(word: Word, multiplier: int) -> Word:
    """Return the upper half of a 64-bit product."""
    if isinstance(word, np.ndarray) or jax.config.values["jax_enable_x64"]:
        return (word.astype(np.uint64) * np.uint64(multiplier) >> np.uint64(32)).astype(np.uint32)
    # An environment may run with JAX's default of 32 bits, so it multiplies halves of words.
    high, low = word >> 16, word & 0xFFFF
    other_high, other_low = map(np.uint32, divmod(multiplier, 2**16))
    middle = high * other_low + (low * other_low >> 16)
    return high * other_high + (middle >> 16) + (low * other_high + (middle & 0xFFFF) >> 16)


def philox(counter: Sequence[Word], rounds: int = ROUNDS) -> tuple[Word, Word, Word, Word]:
    """Turn a counter of four words into four random ones, with the key 0, in NumPy or in JAX."""
    first, second, third, fourth = counter
    for number in range(rounds):
        keys = [np.uint32(number * step % 2**32) for step in _KEY_STEPS]
        first, second, third, fourth = (
            _high_word(third, _MULTIPLIERS[1]) ^ keys[0] ^ second,
            third * np.uint32(_MULTIPLIERS[1]),
            _high_word(first, _MULTIPLIERS[0]) ^ keys[1] ^ fourth,
            first * np.uint32(_MULTIPLIERS[0]),
        )
    return first, second, third, fourth
