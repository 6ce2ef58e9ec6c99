"""Turn the sequence numbers of the packets that arrived into a success or a loss for each slot.

Logs have repeats, late packets and counters that wrap around, and those are read. A counter that
starts again, the packets of several senders, or a garbled number would give a wrong trace, so what
looks like one of those is refused.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from aoi_jax.config import limits

ADVICE = "If it lists the packets that arrived by their numbers, add 'holds: sequence_numbers'."
MAX_LATENESS = 16  # how far a packet's number may be below the highest one before it

_COUNTER_BITS = (8, 12, 16, 32)
_MAX_NUMBER = 2**53  # from here on, floats skip whole numbers
_MAX_SHARE_OF_REPEATS = 0.1
_FEW_REPEATS = 2  # are allowed even in a short log
_SHORT_GAP = 100  # is allowed even in a short log
_STEPS_TO_SHOW_A_STRIDE = 10

Numbers = Int[np.ndarray, " rows"]


def look_like(values: Float[np.ndarray, " rows"]) -> bool:
    """Return whether values could be sequence numbers: they are whole, and mostly go one way."""
    values = values[np.isfinite(values)]
    if len(values) < 2 or values.min() < 0 or values.max() < 2 or (values % 1).any():
        return False
    steps = np.diff(values)
    return bool(max(np.mean(steps > 0), np.mean(steps < 0)) > 0.6)


def successes(
    values: Float[np.ndarray, " rows"], describe: Callable[[int], str]
) -> Bool[np.ndarray, " slots"]:
    """Return a slot for each number from the lowest to the highest, which is true if it is there.

    `describe` starts a message on the value at a position. Bad input raises `ValueError`.
    """
    wrong = np.flatnonzero(~((values >= 0) & (values < _MAX_NUMBER) & (values == np.rint(values))))
    if len(wrong):
        fix = (
            "Give whole numbers from 0 up, of at most 15 digits, and only of packets that arrived."
        )
        raise ValueError(f"{describe(int(wrong[0]))} is not a sequence number. {fix}")
    rows = np.arange(len(values))
    if np.sign(np.diff(values)).sum() < 0:  # The newest packet comes first.
        rows = rows[::-1]
    written = values[rows].astype(np.int64)
    numbers = _unwrapped(written)

    def refusal(index: np.integer, problem: str) -> ValueError:
        return ValueError(f"{describe(int(rows[index]))} {problem}")

    too_late = np.flatnonzero(np.maximum.accumulate(numbers) - numbers > MAX_LATENESS)
    if len(too_late):
        highest = written[numbers[: too_late[0]].argmax()]
        raise refusal(
            too_late[0],
            f"comes after {highest}, as if the counter had started again. Keep one run of one "
            "sender. If the packet was only late, sort the numbers, and if the counter wrapped "
            "around, undo that with numpy.unwrap(numbers, period=...).",
        )
    distinct, first_seen = np.unique(numbers, return_index=True)
    repeats = np.delete(np.arange(len(numbers)), first_seen)
    if len(repeats) > max(_FEW_REPEATS, _MAX_SHARE_OF_REPEATS * len(numbers)):
        raise refusal(
            repeats[0],
            f"is the first of {len(repeats):,} repeats among {len(numbers):,} numbers, as if they "
            "came from several senders or runs. Keep one run of one sender, with each number once.",
        )
    steps = np.diff(distinct)
    span = distinct[-1] - distinct[0] + 1
    if len(steps) >= _STEPS_TO_SHOW_A_STRIDE and (stride := np.gcd.reduce(steps)) > 1:
        raise refusal(
            first_seen[1],
            f"and all other numbers are a multiple of {stride:,} apart, as times would be. Give "
            "numbers that rise by 1 for each packet sent, or else a 0 or 1 for each slot.",
        )
    if steps.max(initial=0) > max(_SHORT_GAP, span / 2):
        raise refusal(
            first_seen[steps.argmax() + 1],
            f"comes after {written[first_seen[steps.argmax()]]}, and that gap is longer than all "
            "the rest of the trace. Remove the stray number. If the link was really down for so "
            "long, give a 0 or 1 for each slot.",
        )
    if span > limits.MAX_TRACE_SLOTS:
        raise refusal(
            first_seen[-1],
            f"makes the trace {span:,} slots long, and the limit is {limits.MAX_TRACE_SLOTS:,}. "
            "Shorten it, and check that the numbers count packets.",
        )
    arrived = np.zeros(span, bool)
    arrived[distinct - distinct[0]] = True
    return arrived


def _unwrapped(numbers: Numbers) -> Numbers:
    """Go on counting where a counter of a usual size went from near its end to near 0.

    That must imply no more losses than the longest gap elsewhere, or a few. Otherwise the counter
    may have started again, and the step back is left as it is.
    """
    period = next((2**bits for bits in _COUNTER_BITS if numbers.max() < 2**bits), 0)
    steps = np.diff(numbers, prepend=numbers[0])
    is_from_before_wrap = steps >= period - MAX_LATENESS  # a late packet
    wraps = steps + period <= steps[~is_from_before_wrap].max(initial=MAX_LATENESS)
    wraps &= steps < -MAX_LATENESS
    if not period or not wraps.any():
        return numbers
    return numbers + period * np.cumsum(wraps.astype(int) - is_from_before_wrap)
