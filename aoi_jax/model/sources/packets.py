"""A deadline user: packets arrive at a frame's start, and those left at its end are dropped."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool

from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.users import DeadlineUser
from aoi_jax.model.sampling import AnyArray, Categorical, stack_padded
from aoi_jax.model.source import Source
from aoi_jax.model.transitions import Axis, Refill, Shift, Transition, Variables


class Packets(Source):
    packets: Categorical

    @classmethod
    def describes(cls, user: Any) -> bool:
        return isinstance(user, DeadlineUser)

    @classmethod
    def build(cls, users: Sequence[Any], scenario: Scenario) -> Self:
        return cls(
            None,
            Categorical.of(
                stack_padded([distributions.probabilities(user.packets) for user in users])
            ),
        )

    @classmethod
    def axes(cls, user: Any, scenario: Scenario) -> tuple[Axis, ...]:
        possible = np.flatnonzero(distributions.probabilities(user.packets)).tolist()
        return (Axis("queue", 0, possible[-1], fewest=possible[0]),)

    def after_delivery(self) -> Sequence[Transition]:
        return [Shift("queue", -1)]

    def after_no_delivery(self) -> Sequence[Transition]:
        return [Shift("queue", 0)]

    def at_frame_start(self) -> Sequence[Transition]:
        return [Refill("queue", self.packets)]

    def can_send(self, variables: Variables) -> Bool[AnyArray, "..."]:
        return variables["queue"] > 0
