"""Random draws as a pure function of seed, replica, user, frame and slot.

Threefry turns a key and a counter into two words. The i-th AoI user gets the first word of the i-th
key, and the i-th deadline user the second, so adding a user changes no other user's channel.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aoi_jax.compiler.threefry import Words, threefry
from aoi_jax.model.shape import Shape
from aoi_jax.model.step import ByGroup, Draws, FrameDraws, take_users
from aoi_jax.model.system import System

# A link's draw has the slot as its counter. Other draws offset it, so that no two coincide.
_COINS, _FRAME_COINS, _FRAME_START, _LENGTH, _FIRST_SLOT, _SOURCE, _FIRST_SOURCE = (
    np.arange(1, 8, dtype=np.uint32) << 24
)
_traced_once = jax.jit(threefry)


class SlotWords(NamedTuple):
    """All the random words of a slot. They do not depend on the point, so points can share them."""

    links: Words
    sources: Words
    coins: Words


def replica_keys(seeds: Sequence[int], replicas: Sequence[int] | np.ndarray) -> Words:
    """`fold_in(key(seed), replica)`, as two arrays (seeds, replicas, 1)."""
    root = np.array(seeds, np.uint64).reshape(-1, 1, 1)
    halves = (root >> 32).astype(np.uint32), root.astype(np.uint32)
    return threefry(halves, (np.zeros(1, np.uint32), np.array(replicas, np.uint32)[:, None]))


def pair_keys(replica_key: Words, shape: Shape) -> Words:
    """A key for each pair of an AoI user and a deadline user, along the last axis."""
    pairs = np.arange(max(shape.aoi_users, shape.deadline_users), dtype=np.uint32)
    return threefry(replica_key, (0 * pairs, pairs))


def _words(keys: Words, frame: Any, counter: Any) -> Words:
    """A draw has 31 bits, so that a threshold for certainty still fits in 32."""
    generate = _traced_once if isinstance(keys[0], jax.Array) else threefry
    first, second = generate(keys, (frame.astype(np.uint32), counter.astype(np.uint32)))
    return first >> 1, second >> 1


def _first_pair(keys: Words) -> Words:
    return keys[0][..., :1], keys[1][..., :1]


def _by_group(system: System, words: Words) -> ByGroup:
    split = system.shape.deadline_users
    return [
        take_users(group.users, words[1])
        if group.users[0] < split
        else take_users([user - split for user in group.users], words[0])
        for group in system.groups
    ]


def _coins(words: Words) -> Float[Array, " 2"]:
    top_24_bits = jnp.concatenate(words) >> 7
    return top_24_bits.astype(jnp.int32).astype(jnp.float32) * 2.0**-24


def for_run_start(system: System, keys: Words) -> Draws:
    zero = np.zeros(1, np.uint32)
    words = (_words(keys, zero, zero + counter) for counter in (_FIRST_SLOT, _FIRST_SOURCE))
    return Draws(*(_by_group(system, drawn) for drawn in words))


def for_frame(system: System, keys: Words, frame: Any) -> tuple[FrameDraws, Float[Array, " 2"]]:
    """The model's draws, and the policy's coins."""
    sources = _by_group(system, _words(keys, frame, _FRAME_START))
    length = _words(_first_pair(keys), frame, _LENGTH)[1][0]
    return FrameDraws(sources, length), _coins(_words(_first_pair(keys), frame, _FRAME_COINS))


def slot_words(keys: Words, frame: Any, slot: Any) -> SlotWords:
    """`frame` and `slot` may be arrays that broadcast against the keys."""
    slot = slot.astype(np.uint32)
    for_coins = _words(_first_pair(keys), frame, _COINS + slot)
    return SlotWords(_words(keys, frame, slot), _words(keys, frame, _SOURCE + slot), for_coins)


def for_slot(system: System, words: SlotWords) -> tuple[Draws, Float[Array, " 2"]]:
    """The model's draws, and the policy's coins. A compiler drops those that nothing uses."""
    draws = Draws(_by_group(system, words.links), _by_group(system, words.sources))
    return draws, _coins(words.coins)
