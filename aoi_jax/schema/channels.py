"""Channels: Markov chains with a chance of success in each state."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from aoi_jax.schema.values import Probability, Section


class Channel(Section):
    """A subclass's fields are its config keys. The model builds its link from these methods."""

    has_memory: ClassVar[bool] = True  # without memory, the DP needs no axis for its state

    def transition(self) -> Float[np.ndarray, "states states"]:
        """Row i holds the chance of each state after state i."""
        raise NotImplementedError

    def success_by_state(self) -> list[float] | None:
        """The chance that a transmission succeeds. None: it fails in state 0, and only there."""
        return None

    def stationary(self) -> Float[np.ndarray, " states"]:
        """The long-run share of each state, which is also the law of a run's first state."""
        matrix = self.transition()
        if len(matrix) == 2:
            good = long_run_good(matrix[1, 1], matrix[0, 1])
            return np.array([1 - good, good])
        balance = np.vstack([matrix.T - np.eye(len(matrix)), np.ones(len(matrix))])
        return np.linalg.lstsq(balance, np.eye(len(balance))[-1])[0].clip(0)


class Bernoulli(Channel):
    has_memory: ClassVar[bool] = False
    p: Probability

    def transition(self) -> Float[np.ndarray, "2 2"]:
        return np.array([[1 - self.p, self.p]] * 2)


class GilbertElliott(Channel):
    p11: Probability
    p01: Probability

    def transition(self) -> Float[np.ndarray, "2 2"]:
        return np.array([[1 - self.p01, self.p01], [1 - self.p11, self.p11]])


def long_run_good(p11: Any, p01: Any) -> Any:
    """The share of good slots of two-state chains; 1 for a chain that never changes."""
    change = (1 - p11) + p01
    frozen = change == 0
    return (p01 + frozen) / (change + frozen)


def read_channel(given: Any) -> Channel:
    if isinstance(given, Channel):
        return given
    if not isinstance(given, Mapping) or not given:
        raise ValueError("is not a channel. Write {p: ...} or {p11: ..., p01: ...}.")
    return Channel.read(given)
