"""Deadline users, whose packets must be delivered within the frame in which they arrive."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Bool

from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.users import DeadlineUser
from aoi_jax.model.arrays import AnyArray, stack_padded
from aoi_jax.model.sampling import Categorical
from aoi_jax.model.source import Source
from aoi_jax.model.transitions import Axis, Refill, Shift, Transition, Variables


class Packets(Source):
    """A queue that is refilled at each frame's start. Packets left at its end are dropped."""

    packets: Categorical  # The distribution of the number of packets in a frame.

    @classmethod
    def describes(cls, user: Any) -> bool:
        return isinstance(user, DeadlineUser)

    @classmethod
    def build(cls, users: Sequence[Any], scenario: Scenario) -> Self:
        mass = stack_padded([distributions.probabilities(user.packets) for user in users])
        return cls(weight=None, packets=Categorical.of(mass))

    @classmethod
    def axes(cls, user: Any, scenario: Scenario) -> tuple[Axis, ...]:
        possible_counts = np.flatnonzero(distributions.probabilities(user.packets)).tolist()
        return (Axis("queue", 0, possible_counts[-1], fewest=possible_counts[0]),)

    def after_delivery(self) -> Sequence[Transition]:
        return [Shift("queue", -1)]

    def after_no_delivery(self) -> Sequence[Transition]:
        # The queue stays as it is, but the DP may index it by spare slots, and those do change.
        return [Shift("queue", 0)]

    def at_frame_start(self) -> Sequence[Transition]:
        return [Refill("queue", self.packets)]

    def can_send(self, variables: Variables) -> Bool[AnyArray, "..."]:
        return variables["queue"] > 0
