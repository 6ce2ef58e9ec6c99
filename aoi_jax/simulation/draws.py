"""Random draws from Threefry, the counter-based generator that JAX uses.

Threefry has no state: it hashes a key and a counter into two random 32-bit *words*. Here the key
comes from the seed, the replica and the user, and the counter from the frame and the slot. So a
replica meets the same channels and arrivals under every policy, in any batch and on any device.

Users share keys in pairs. The i-th AoI user gets the first word of the i-th key, and the i-th
deadline user gets the second. So appending a user changes no other user's channel.

The model's *draws* are whole numbers, which it compares with thresholds. A policy gets two *coins*,
which are uniform in [0, 1), as `seen.coins`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.compiler.threefry import Words, threefry
from aoi_jax.model.sampling import as_fraction
from aoi_jax.model.shape import Shape
from aoi_jax.model.step import Draws, DrawsByGroup, FrameDraws, take_users
from aoi_jax.model.system import System

# A counter is a pair of words, and the first is the frame. For a link's draw, the second is the
# slot. Each other kind of draw starts from its own offset, so that no two draws coincide.
_SLOT_COINS_OFFSET = np.uint32(1 << 24)
_FRAME_COINS_OFFSET = np.uint32(2 << 24)
_FRAME_SOURCES_OFFSET = np.uint32(3 << 24)
_FRAME_LENGTH_OFFSET = np.uint32(4 << 24)
_FIRST_LINKS_OFFSET = np.uint32(5 << 24)
_SLOT_SOURCES_OFFSET = np.uint32(6 << 24)
_FIRST_SOURCES_OFFSET = np.uint32(7 << 24)
_DECODING_OFFSET = np.uint32(8 << 24)
_SENDING_OFFSET = np.uint32(9 << 24)

# With `jit`, JAX traces Threefry's many operations once for each shape, and not at every call.
_jitted_threefry = CachedJit(threefry, jit=jax.jit)


class SlotWords(NamedTuple):
    """All the random words of a slot. They do not depend on the point, so points can share them."""

    links: Words
    sources: Words
    coins: Words
    decoding: Words | None  # These are None if every user always decodes.
    sending: Words | None  # Only random access needs these.


def replica_keys(seeds: Sequence[int], replicas: Sequence[int] | np.ndarray) -> Words:
    """Return JAX's `fold_in(key(seed), replica)`, as two arrays of shape (seeds, replicas, 1)."""
    seeds_64 = np.array(seeds, np.uint64).reshape(-1, 1, 1)
    seed_keys = (seeds_64 >> 32).astype(np.uint32), seeds_64.astype(np.uint32)
    return threefry(seed_keys, (np.zeros(1, np.uint32), np.array(replicas, np.uint32)[:, None]))


def pair_keys(replica_key: Words, shape: Shape) -> Words:
    """Return a key for each pair of an AoI user and a deadline user, along the last axis."""
    pairs = np.arange(max(shape.aoi_users, shape.deadline_users), dtype=np.uint32)
    return threefry(replica_key, (np.zeros_like(pairs), pairs))


def _words(keys: Words, frame: Any, counter: Any) -> Words:
    """Return two draws for each key.

    A draw has 31 bits, so that the threshold for probability 1, which is 2**31, fits in 32.
    """
    generate = _jitted_threefry if isinstance(keys[0], jax.Array) else threefry
    first, second = generate(keys, (frame.astype(np.uint32), counter.astype(np.uint32)))
    return first >> 1, second >> 1


def _first_key(keys: Words) -> Words:
    """Return the first pair's key, which also serves the draws that belong to no user."""
    return keys[0][..., :1], keys[1][..., :1]


def _by_group(system: System, words: Words) -> DrawsByGroup:
    """Give each user its word, in an array for each group of users."""
    aoi_words, deadline_words = words
    first_aoi_user = system.shape.deadline_users
    return [
        take_users(group.users, deadline_words)
        if group.users[0] < first_aoi_user
        else take_users([user - first_aoi_user for user in group.users], aoi_words)
        for group in system.groups
    ]


def _coins(words: Words) -> Float[Array, " 2"]:
    """Turn two 31-bit draws into numbers in [0, 1)."""
    return as_fraction(jnp.concatenate(words))


def for_run_start(system: System, keys: Words) -> Draws:
    """Return the draws that decide the first state of each link and source."""
    zero = np.zeros(1, np.uint32)
    links = _by_group(system, _words(keys, zero, zero + _FIRST_LINKS_OFFSET))
    sources = _by_group(system, _words(keys, zero, zero + _FIRST_SOURCES_OFFSET))
    return Draws(links, sources)


def for_frame(system: System, keys: Words, frame: Any) -> tuple[FrameDraws, Float[Array, " 2"]]:
    """Return the model's draws and the policy's coins for the start of a frame."""
    sources = _by_group(system, _words(keys, frame, _FRAME_SOURCES_OFFSET))
    _, length_words = _words(_first_key(keys), frame, _FRAME_LENGTH_OFFSET)
    frame_draws = FrameDraws(sources, length_words[0])
    return frame_draws, _coins(_words(_first_key(keys), frame, _FRAME_COINS_OFFSET))


def slot_words(shape: Shape, keys: Words, frame: Any, slot: Any) -> SlotWords:
    """Generate a slot's words. `frame` and `slot` may be arrays that broadcast against the keys."""
    slot = slot.astype(np.uint32)
    coins = _words(_first_key(keys), frame, _SLOT_COINS_OFFSET + slot)
    links = _words(keys, frame, slot)
    sources = _words(keys, frame, _SLOT_SOURCES_OFFSET + slot)
    decoding = sending = None
    if not all(member.facts.always_decodes for member in shape.members):
        # If only one user can get through, one draw serves all, which saves much of the work.
        decoding_keys = _first_key(keys) if shape.transmissions == 1 else keys
        decoding = _words(decoding_keys, frame, _DECODING_OFFSET + slot)
    if shape.random_access:
        sending = _words(keys, frame, _SENDING_OFFSET + slot)
    return SlotWords(links, sources, coins, decoding, sending)


def for_slot(system: System, words: SlotWords) -> tuple[Draws, Float[Array, " 2"]]:
    """Return the model's draws and the policy's coins for a slot.

    Those that nothing uses cost nothing, because a compiler removes them.
    """
    decoding: DrawsByGroup = ()
    if words.decoding and system.transmissions == 1:
        draw, _ = words.decoding
        decoding = [jnp.broadcast_to(draw, len(group.users)) for group in system.groups]
    elif words.decoding:
        decoding = _by_group(system, words.decoding)
    slot_draws = Draws(_by_group(system, words.links), _by_group(system, words.sources), decoding)
    return slot_draws, _coins(words.coins)


def send_coins(shape: Shape, words: SlotWords) -> Float[Array, " users"] | None:
    """Return the coins by which users decide to send, or None if they are scheduled."""
    if words.sending is None:
        return None
    aoi_words, deadline_words = words.sending
    by_kind = deadline_words[: shape.deadline_users], aoi_words[: shape.aoi_users]
    return as_fraction(jnp.concatenate(by_kind))
