"""Random draws as a pure function of seed, replica, user, frame and slot.

One Threefry block serves the i-th AoI user and the i-th deadline user, so adding a user changes no
other user's channel. JAX's own Threefry compiles to a loop on CPU, which does not fuse; the tests
hold this one to the same bits.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32, UInt64

from aoi_jax.model.dynamics import Draws
from aoi_jax.model.system import AnyArray, Shape

# Draws other than the channels' take counters that no slot reaches.
COINS, FRAME_COINS, PACKETS, LENGTH, FIRST_SLOT = np.arange(1, 6, dtype=np.uint32) << 24

Words = tuple[UInt32[AnyArray, "..."], UInt32[AnyArray, "..."]]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: Words, counter: Words) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), on NumPy or JAX arrays."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    left, right = counter[0] + key[0], counter[1] + key[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = (right << bits | right >> (32 - bits)) ^ left
        left = left + schedule[group % 3]
        right = right + schedule[(group + 1) % 3] + np.uint32(group)
    return left, right


def stream_keys(seed: int, replicas: Sequence[int], shape: Shape) -> Words:
    """`fold_in(fold_in(key(seed), replica), pair)`, as two arrays of shape (replicas, pairs)."""
    zero = np.zeros(1, np.uint32)
    root = (zero + np.uint32(seed >> 32), zero + np.uint32(seed & 0xFFFFFFFF))
    by_replica = threefry(root, (zero, np.array(replicas, np.uint32)[:, None]))
    pairs = np.arange(shape.pairs, dtype=np.uint32)
    return threefry(by_replica, (zero, pairs))


def blocks(keys: Words, frame: AnyArray, counter: AnyArray) -> UInt64[Array, "..."]:
    """Both words in one array, so that XLA computes them in one pass."""
    left, right = threefry(keys, (jnp.asarray(frame, jnp.uint32), counter))
    return (left >> 1).astype(jnp.uint64) << 32 | (right >> 1).astype(jnp.uint64)


def by_user(block: UInt64[Array, " pairs"], shape: Shape) -> Draws:
    return Draws(
        aoi=(block[: shape.aoi_users] >> 32).astype(jnp.uint32),
        deadline=block[: shape.deadline_users].astype(jnp.uint32),
    )


def coins(block: UInt64[Array, ""]) -> Float[Array, " 2"]:
    top_24_bits = (block >> np.array([39, 7], np.uint64)) & 0xFFFFFF
    return top_24_bits.astype(jnp.int32).astype(jnp.float32) * 2.0**-24
