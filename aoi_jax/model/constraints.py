"""Limits on long-run averages. Each user under one has a virtual queue Z, a price and an LP row."""

from collections.abc import Sequence
from dataclasses import field
from fractions import Fraction
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import AnyArray


class Constraint(PytreeDataclass):
    """A user's `usage` in a frame must average at least, or at most, its `bound`.

    A subclass applies to every user whose config gives `key` a value, which is the bound.
    Z is held in whole `unit`s, with the bound per slot as `rate / unit`, so that it never drifts.
    """

    key: ClassVar[str]
    column: ClassVar[str]  # of the summary, for the usage
    at_least: ClassVar[bool]

    users: tuple[int, ...] = field(metadata={"static": True})
    bound: Float[AnyArray, "..."]
    rate: Float[AnyArray, "..."] = field(metadata={"follows": "bound"})
    unit: Float[AnyArray, "..."] = field(metadata={"follows": "bound"})

    @staticmethod
    def usage(attempts: Any, deliveries: Any) -> Any:
        """What a user uses: a sum of whole multiples of the two, never negative."""
        raise NotImplementedError

    @classmethod
    def build(cls, users: Sequence[int], bound: Any, mean_length: Any) -> Self:
        bound = np.array(bound, float)
        rates = [Fraction(rate).limit_denominator(2**30) for rate in bound / mean_length]
        rate, unit = np.array([rate.as_integer_ratio() for rate in rates], float).reshape(-1, 2).T
        return cls(tuple(users), bound, rate, unit)

    def advance(
        self,
        backlog: Float[Array, " users"],
        attempted: Bool[AnyArray, " users"],
        delivered: Bool[AnyArray, " users"],
    ) -> Float[Array, " users"]:
        """`Z <- max(Z - drain, 0) + gain`. A lower bound gains its rate; an upper one drains it."""
        rate, unit = self.rate.astype(backlog.dtype), self.unit.astype(backlog.dtype)
        used = jnp.where(delivered, self.usage(1, 1) * unit, 0)
        if self.usage(1, 0):
            used = jnp.where(attempted & ~delivered, self.usage(1, 0) * unit, used)
        drain, gain = (used, rate) if self.at_least else (rate, used)
        return jnp.maximum(backlog - drain, 0) + gain


class Target(Constraint):
    """The paper's timely throughput: at least q deliveries a frame."""

    key = "target"
    column = "throughput"
    at_least = True

    @staticmethod
    def usage(attempts: Any, deliveries: Any) -> Any:
        return deliveries


class Budget(Constraint):
    """At most so many transmissions a frame."""

    key = "budget"
    column = "attempts"
    at_least = False

    @staticmethod
    def usage(attempts: Any, deliveries: Any) -> Any:
        return attempts
