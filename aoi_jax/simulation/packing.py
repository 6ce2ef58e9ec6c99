"""Narrow forms of the state and the draws. They change no result, and make a driver faster."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt, UInt64

from aoi_jax.model.moves import Levels
from aoi_jax.model.system import Group, System, as_float32
from aoi_jax.simulation import draws


def word_type(bits: int) -> Any:
    return np.uint8 if bits <= 8 else np.uint32 if bits <= 32 else np.uint64


def pack(fields: Sequence[Array], widths: Sequence[int]) -> UInt[Array, "..."]:
    """Whole numbers of so many bits each in one word, with the first one lowest."""
    word = fields[-1].astype(word_type(sum(widths)))
    for field, width in zip(fields[-2::-1], widths[-2::-1], strict=True):
        word = word << width | field.astype(word.dtype)
    return word


def unpack(word: UInt[Array, "..."], widths: Sequence[int]) -> list[Array]:
    fields = []
    for width in widths[:-1]:
        fields.append(word & (2**width - 1))
        word = word >> width
    return [*fields, word]


def level_widths(system: System, group: Group) -> dict[str, int]:
    lasts = {name: axis.last for name, axis in system.shape.stacked_axes(group.users).items()}
    lasts = {"channel": max(group.link.states - 1, 1), **lasts}
    return {name: int(np.max(last)).bit_length() for name, last in lasts.items()}


def pack_levels(system: System, levels: Sequence[Levels]) -> list[UInt[Array, "..."]]:
    """One word for each user, in an array for each group."""
    widths = [level_widths(system, group) for group in system.groups]
    return [
        pack([own[name] for name in bits], [*bits.values()])
        for own, bits in zip(levels, widths, strict=True)
    ]


def unpack_levels(system: System, words: Sequence[UInt[Array, "..."]]) -> tuple[Levels, ...]:
    widths = [level_widths(system, group) for group in system.groups]
    return tuple(
        dict(zip(bits, unpack(word, [*bits.values()]), strict=True))
        for word, bits in zip(words, widths, strict=True)
    )


# A link only compares its draw with its thresholds. Replacing both by their rank among those
# thresholds keeps every comparison, and takes two bits in place of 31 on a two-state link.


def _rank(numbers: UInt[Array, "... users"], group: Group) -> UInt[Array, "... users"]:
    """How many of each user's thresholds a number reaches."""
    thresholds = group.link.law.thresholds.reshape(len(group.users), -1).T
    dtype = word_type(len(thresholds).bit_length())
    reached = [(numbers >= own).astype(dtype) for own in thresholds]
    return sum(reached[1:], reached[0])


def _rank_widths(system: System) -> list[int]:
    return [group.link.law.thresholds[0].size.bit_length() for group in system.groups]


def narrow_system(system: System) -> System:
    """The system in float32, with ranks as its links' thresholds."""
    groups = []
    for group in as_float32(system).groups:
        law = group.link.law._replace(thresholds=_rank(group.link.law.thresholds.T, group).T)
        groups.append(dataclasses.replace(group, link=dataclasses.replace(group.link, law=law)))
    return dataclasses.replace(as_float32(system), groups=tuple(groups))


def pack_ranks(system: System, block: UInt64[Array, " pairs"]) -> UInt[Array, " users"]:
    """The ranks of one slot's draws. The i-th users of all groups share a word."""
    ranks = list(map(_rank, draws.by_group(system, block), system.groups))
    longest = max(map(len, ranks))
    return pack([jnp.pad(own, (0, longest - len(own))) for own in ranks], _rank_widths(system))


def unpack_ranks(system: System, words: UInt[Array, " users"]) -> list[UInt[Array, "..."]]:
    ranks = unpack(words, _rank_widths(system))
    return [own[: len(group.users)] for own, group in zip(ranks, system.groups, strict=True)]
