"""Constraints on long-run averages, with the virtual queues of Lyapunov optimisation.

Each constrained user has a virtual queue Z, which grows while the user falls behind its constraint:

    at least `bound` a frame:  Z <- max(Z - usage, 0) + bound / T
    at most `bound` a frame:   Z <- max(Z - bound / T, 0) + usage

Here `usage` is what the user used in the slot, and T is the mean length of a frame. A policy that
keeps Z stable meets the constraint. The solvers give each constrained user a Lagrange multiplier
and a row of their linear programs instead.
"""

from collections.abc import Sequence
from dataclasses import field
from fractions import Fraction
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.pytrees import PytreeDataclass

_MAX_DENOMINATOR = 2**30  # Of the fraction that represents a bound per slot.


class Constraint(PytreeDataclass):
    """Requires that some users' `usage` in a frame averages at least, or at most, a bound.

    Defining a direct subclass adds a kind of constraint. It applies to every user whose config
    gives `key` a value, and that value is the user's bound.

    The bound per slot is held as a fraction of whole numbers, `rate / unit`, and the virtual queue
    is held as the whole number `Z * unit`. So rounding errors cannot build up in it.

    Attributes:
        key: The config key that gives a user's bound.
        column: The column of the summary that reports the usage.
        at_least: True for a lower bound, and false for an upper bound.
        signal: The signal that it counts, if the users have `UserModel`s.
        users: The numbers of the constrained users. Each array has an entry for each of them.
        bound: The bound per frame.
        rate: The numerator of the bound per slot.
        unit: The denominator of the bound per slot.
    """

    key: ClassVar[str]
    column: ClassVar[str]
    at_least: ClassVar[bool]
    signal: ClassVar[str]

    users: tuple[int, ...] = field(metadata={"static": True})
    bound: Float[AnyArray, "..."]
    rate: Float[AnyArray, "..."] = field(metadata={"follows": "bound"})
    unit: Float[AnyArray, "..."] = field(metadata={"follows": "bound"})

    @staticmethod
    def usage(attempts: Any, deliveries: Any) -> Any:
        """Return what a user uses with this many transmissions, and this many successful ones.

        It must be a sum of whole multiples of the two, and must never be negative.
        """
        raise NotImplementedError

    @classmethod
    def build(cls, users: Sequence[int], bound: Any, mean_length: Any) -> Self:
        """Build the constraint from each user's bound per frame, and a frame's mean length."""
        bound = np.array(bound, float)
        fractions = [
            Fraction(per_slot).limit_denominator(_MAX_DENOMINATOR).as_integer_ratio()
            for per_slot in bound / mean_length
        ]
        rate, unit = np.array(fractions, float).reshape(-1, 2).T
        return cls(tuple(users), bound, rate, unit)

    def advance(
        self,
        backlog: Float[Array, " users"],
        attempted: Bool[AnyArray, " users"],
        delivered: Bool[AnyArray, " users"],
    ) -> Float[Array, " users"]:
        """Return the virtual queues one slot later. Like `backlog`, the result is `Z * unit`."""
        rate = self.rate.astype(backlog.dtype)
        unit = self.unit.astype(backlog.dtype)
        usage_of_success = self.usage(1, 1)
        usage_of_failure = self.usage(1, 0)
        used = jnp.where(delivered, usage_of_success * unit, 0)
        if usage_of_failure:
            used = jnp.where(attempted & ~delivered, usage_of_failure * unit, used)
        return self._queue_after(backlog, used, rate)

    def advance_by(self, backlog: Float[Array, " users"], usage: Float[Array, " users"]) -> Array:
        """As `advance`, but for any usage. Z is then exact only if that is a whole number."""
        used = usage.astype(backlog.dtype) * self.unit.astype(backlog.dtype)
        return self._queue_after(backlog, used, self.rate.astype(backlog.dtype))

    def _queue_after(self, backlog: Array, used: Array, rate: Array) -> Array:
        if self.at_least:
            return jnp.maximum(backlog - used, 0) + rate
        return jnp.maximum(backlog - rate, 0) + used


class Target(Constraint):
    """A timely-throughput target: on average at least q deliveries a frame."""

    key = "target"
    column = "throughput"
    at_least = True
    signal = "deliveries"

    @staticmethod
    def usage(attempts: Any, deliveries: Any) -> Any:
        return deliveries


class Budget(Constraint):
    """A transmission budget: on average at most this many transmissions a frame."""

    key = "budget"
    column = "attempts"
    at_least = False
    signal = "energy"

    @staticmethod
    def usage(attempts: Any, deliveries: Any) -> Any:
        return attempts


class EnergyBudget(Budget):
    """The budget of a user with a `UserModel`, whose transmissions can differ in their energy."""

    column = "energy"


class SharedBudget(Constraint):
    """A budget for the energy of all users together. Its one entry has the user `EVERYONE`."""

    key = "budget of the system"  # No user has this key.
    column = "energy"
    at_least = False
    signal = "energy"


class CostLimit(Constraint):
    """A limit on the mean cost of a user's slots, before its weight."""

    key = "aoi_limit"
    column = "mean_cost"
    at_least = False
    signal = "cost"
