"""A deadline user: packets arrive at a frame's start, and those left at its end are dropped."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool

from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.users import DeadlineUser
from aoi_jax.model.moves import Axis, Levels, Move, Refill, Shift
from aoi_jax.model.sampling import AnyArray, Law, stack_padded
from aoi_jax.model.source import Source


class Packets(Source):
    packets: Law

    @classmethod
    def describes(cls, user: Any) -> bool:
        return isinstance(user, DeadlineUser)

    @classmethod
    def build(cls, users: Sequence[Any], scenario: Scenario) -> Self:
        return cls(
            None,
            Law.of(stack_padded([distributions.probabilities(user.packets) for user in users])),
        )

    @classmethod
    def axes(cls, user: Any, scenario: Scenario) -> tuple[Axis, ...]:
        possible = np.flatnonzero(distributions.probabilities(user.packets)).tolist()
        return (Axis("queue", 0, possible[-1], fewest=possible[0]),)

    def after_delivery(self) -> Sequence[Move]:
        return [Shift("queue", -1)]

    def after_no_delivery(self) -> Sequence[Move]:
        return [Shift("queue", 0)]

    def at_frame_start(self) -> Sequence[Move]:
        return [Refill("queue", self.packets)]

    def can_send(self, levels: Levels) -> Bool[AnyArray, "..."]:
        return levels["queue"] > 0
