"""Turn a column of numbers into successes and losses, according to what it `holds`."""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from aoi_jax.config import limits
from aoi_jax.config.schema.values import shortened
from aoi_jax.config.traces import sequence_numbers

Successes = Bool[np.ndarray, " slots"]

HOLDS = ("successes", "losses", "sequence_numbers")

# These match a name's words in lower case, such as "packet lost" for `packetLost`.
_LOSS = (
    r"(packet|pkt|frame|msg|link|bit|crc|fcs|[rt]x|is|was|has|num|n)?"
    r"(lost|loss(es|y)?|drop(s|ped|outs?)?|err(s|ors?|ored|oneous)?|fail(s|ed|ures?)?"
    r"|miss(es|ed|ing)?|timed? ?outs?|nac?k(s|ed)?|eras(ed|ures?)|corrupt(ed)?|discard(s|ed)?"
    r"|outages?|colli(ded|sions?)|bad|bler|plr)(packets?|pkts?|frames?|flags?|count|rate)?"
)
_NO_SUCCESS = r"(not?|un|n) ?(ok|ack(ed|nowledged)?|received|delivered|decoded|success(ful)?)"
_SAYS_LOSS = re.compile(rf"\b({_LOSS}|{_NO_SUCCESS})\b|^per$")
# "no errors" is not among these, since it can stand for their number.
_NO_LOSS = re.compile(rf"\b((not|without) {_LOSS}|no (loss|error|drop)|{_LOSS} (free|less))\b")


class Column(NamedTuple):
    """The numbers in a file or an array. A cell that holds none is NaN."""

    values: Float[np.ndarray, " rows"]
    name: str  # or "" if it has none
    # These start messages. For a file they give the line, and the file's name is added later.
    subject: str  # for the whole column, as in "1: the column"
    describe: Callable[[int], str]  # for the value at a position, as in "3: '7'"


def from_array(values: Any) -> Column:
    """Read a sequence or an array of numbers or booleans. One row or one column also serves."""
    try:
        array = np.array(values, float)
    except (TypeError, ValueError, OverflowError):
        fix = "Give 1 for each success and 0 for each loss."
        raise ValueError(f"is neither a file nor an array of numbers. {fix}") from None
    if not array.size or not array.ndim or max(array.shape) != array.size:
        raise ValueError(f"has the shape {list(array.shape)}. Give one value for each slot.")
    array = array.ravel()
    name = next(iter(getattr(values, "columns", [getattr(values, "name", None)])))  # as in pandas
    # A `partial` can be pickled, which an inner function cannot.
    return Column(array, str(name or ""), "the array", functools.partial(_describe_entry, array))


def _describe_entry(array: Float[np.ndarray, " rows"], index: int) -> str:
    return f"{array[index]:.16g} at position {index}"


def says_loss(name: str) -> bool:
    """Return whether a column's name suggests that its 1 marks a loss.

    >>> [says_loss(name) for name in ("pktLost", "not_received", "lossless", "error_free")]
    [True, True, False, False]
    """
    words = " ".join(re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)).lower()
    return _SAYS_LOSS.search(_NO_LOSS.sub("", words)) is not None


def successes(column: Column, holds: str | None) -> Successes:
    """Return whether each slot is a success. `holds` is one of `HOLDS`, if it is given."""
    if len(column.values) > limits.MAX_TRACE_SLOTS:
        limit = f"{limits.MAX_TRACE_SLOTS:,} slots, which is the limit"
        raise ValueError(f"{column.subject} has more than {limit}. Shorten it.")
    if holds == "sequence_numbers":
        return sequence_numbers.successes(column.values, column.describe)
    wrong = np.flatnonzero((column.values != 0) & (column.values != 1))
    if len(wrong):
        one, zero = ("loss", "success") if holds == "losses" else ("success", "loss")
        fix = f"Write 1 or true for a {one}, and 0 or false for a {zero}."
        if sequence_numbers.look_like(column.values):
            fix = sequence_numbers.ADVICE
        raise ValueError(f"{column.describe(int(wrong[0]))} is not 0 or 1. {fix}")
    if holds is None and says_loss(column.name):
        problem = f"is called {shortened(column.name)!r}, so its 1 may mark a loss."
        fix = "Add 'holds: losses' if it does, or else 'holds: successes'."
        raise ValueError(f"{column.subject} {problem} {fix}")
    return column.values == (0 if holds == "losses" else 1)
