"""Fit a Markov chain to a trace, so that it keeps the lengths of the bursts of losses.

It is a chain over run lengths. Its last state is a success. Each other state is a range of
lengths that the current burst may have reached, such as 1, 2 to 3, or 4 and more, with the longest
in state 0. So the state follows from the past alone, and a scheduler who sees it learns nothing of
the future. The transition probabilities are the maximum-likelihood ones: the shares of the
transitions in the trace, which is read as a circle.

A *lone sender* sends a fresh update in every slot, so its age is 1 plus the length of the current
burst. With one range, the fit is a Gilbert-Elliott channel. Ranges are then split, one at a time,
until that age has nearly the same distribution on the fit as on the trace.
"""

import functools
import hashlib
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Int8

from aoi_jax.config import limits
from aoi_jax.config.traces.columns import Successes

# The fit is good enough if the Wasserstein distance between the two distributions of age is at most
# this share of the AoI. That distance also bounds the error of the AoI, under any cap on ages.
_TOLERANCE = 0.01
_SPLITS_TO_TRY = 24  # lengths at which a range may be split, evenly spaced on a log scale
# The distributions are compared at up to this many lengths, up to a multiple of the longest one.
_LENGTHS_TO_COMPARE = 256
_COMPARED_BEYOND_LONGEST = 8

# The entry at position k is the number of slots in which the current burst has the length k. That
# at position 0 is the number of successes. For k >= 1 it is also the number of bursts that reach k.
LengthCounts = Int[np.ndarray, " lengths"]


class Trace:
    """A trace and its fit. Two are equal, and have the same store key, if their slots are equal.

    It is no dataclass, because pydantic and the store's keys would take one apart.

    Attributes:
        digest: The hash of the successes and losses.
        states: The fitted chain's state in each slot of the trace.
        transition: The fitted chain's matrix.
        measured_aoi: A lone sender's AoI on the trace, with no cap on ages.
        fitted_aoi: The same on the fitted chain.
    """

    def __init__(
        self,
        digest: str,
        states: Int8[np.ndarray, " slots"],
        transition: Float[np.ndarray, "states states"],
        measured_aoi: float,
        fitted_aoi: float,
    ) -> None:
        self.digest = digest
        self.states = states
        self.transition = transition
        self.measured_aoi = measured_aoi
        self.fitted_aoi = fitted_aoi

    @property
    def success_state(self) -> int:
        return len(self.transition) - 1

    @functools.cached_property
    def success_share(self) -> float:
        return float(np.mean(self.states == self.success_state))

    def lone_ages(self) -> Int[np.ndarray, " slots"]:
        """Return a lone sender's age after each slot, or ones if the link never succeeds."""
        successes = self.states == self.success_state
        return 1 + _burst_lengths(successes if successes.any() else ~successes)

    def channel_keys(self) -> dict[str, Any]:
        """Return the fitted chain as the keys of a `channel`."""
        return {"transition": self.transition.tolist(), "success": [0] * self.success_state + [1]}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        """Store keys hash this text, so it must not change."""
        return f"<trace of {len(self.states)} slots, {self.digest}>"


def _burst_lengths(successes: Successes) -> Int[np.ndarray, " slots"]:
    """Return the losses in a row up to and including each slot. A burst may wrap around the end."""
    slots = np.arange(len(successes))
    before_start = np.flatnonzero(successes)[-1] - len(successes)
    return slots - np.maximum.accumulate(np.where(successes, slots, before_start))


def _chain(counts: LengthCounts, starts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the transition matrix and the stationary distribution, given where each range starts.

    Here the states are in the order of `starts`, which begins with the 0 that stands for a success.
    """
    slots_in_state = np.add.reduceat(counts, starts)
    moves_up = np.append(counts[starts[1:]], 0)
    bursts_ended = np.append(0, -np.diff(moves_up))
    transitions = np.diag(slots_in_state - moves_up - bursts_ended) + np.diag(moves_up[:-1], 1)
    transitions[:, 0] += bursts_ended
    return transitions / slots_in_state[:, None], slots_in_state / counts.sum()


def _slots_until_success(matrix: np.ndarray) -> np.ndarray:
    """Return the mean number of further slots of a burst, this one included, by its state."""
    within_burst = matrix[1:, 1:]
    return np.linalg.solve(np.eye(len(within_burst)) - within_burst, np.ones(len(within_burst)))


def _distance(counts: LengthCounts, starts: list[int]) -> float:
    """Estimate the Wasserstein distance between a lone sender's ages on the fit and on the trace.

    It is the sum over k of the difference in P(the current burst has a length of k or more). On the
    fit, that is the probability of k losses in a row.
    """
    matrix, stationary = _chain(counts, starts)
    last_length = _COMPARED_BEYOND_LONGEST * len(counts)
    lengths = np.unique(np.geomspace(1, last_length, _LENGTHS_TO_COMPARE).astype(int))
    measured = np.append(counts[::-1].cumsum()[::-1], 0)[lengths.clip(max=len(counts))]
    # This raises the matrix to all the powers at once, by repeated squaring.
    in_burst = np.tile(stationary[1:], (len(lengths), 1))
    power = matrix[1:, 1:]
    for bit in range(last_length.bit_length()):
        has_bit = ((lengths - 1) >> bit) & 1 == 1
        in_burst[has_bit] = in_burst[has_bit] @ power
        power = power @ power
    differences = np.abs(in_burst.sum(axis=1) - measured / counts.sum())
    return float(differences @ np.diff(lengths, append=last_length + 1))


def _range_starts(counts: LengthCounts, aoi: float) -> list[int]:
    """Choose the ranges greedily: each step takes the split that lowers the distance the most."""
    longest = len(counts) - 1
    starts = [0, 1]
    distance = _distance(counts, starts)
    while distance > _TOLERANCE * aoi and len(starts) < limits.MAX_CHANNEL_STATES:
        ends = [*starts[1:], longest + 1]
        midpoints = [(start + end) // 2 for start, end in zip(starts, ends, strict=True)]
        spaced = np.rint(np.geomspace(1, longest, _SPLITS_TO_TRY)).astype(int).tolist()
        splits = sorted({*spaced, *midpoints} - set(starts))
        if not splits:
            break
        distance, split = min((_distance(counts, sorted([*starts, at])), at) for at in splits)
        starts = sorted([*starts, split])
    return starts


def fit(successes: Successes) -> Trace:
    """Return a trace together with its fitted chain."""
    digest = hashlib.sha256(successes.tobytes()).hexdigest()[:32]
    if successes.all() or not successes.any():
        success_share = float(successes[0])
        aoi = 1.0 if success_share else np.inf
        matrix = np.array([[1 - success_share, success_share]] * 2)
        return Trace(digest, successes.astype(np.int8), matrix, aoi, aoi)
    lengths = _burst_lengths(successes)
    counts = np.bincount(lengths)
    measured_aoi = 1 + float(lengths.mean())
    starts = _range_starts(counts, measured_aoi)
    matrix, stationary = _chain(counts, starts)
    # A burst is on average as long before a slot as after it.
    fitted_aoi = 1 + float(stationary[1:] @ _slots_until_success(matrix))
    # The model numbers states from the worst to the best, which is the reverse of `starts`.
    states = len(starts) - np.searchsorted(starts, lengths, side="right")
    return Trace(digest, states.astype(np.int8), matrix[::-1, ::-1], measured_aoi, fitted_aoi)
