"""An AoI user who always has a fresh update to send."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from aoi_jax.model.moves import Axis, Move, Reset, Shift
from aoi_jax.model.source import Source
from aoi_jax.schema.scenario import Scenario
from aoi_jax.schema.users import AoIUser


class AtWill(Source):
    @classmethod
    def describes(cls, user: Any) -> bool:
        return isinstance(user, AoIUser)

    @classmethod
    def build(cls, users: Sequence[Any], scenario: Scenario) -> Self:
        return cls(np.array([user.weight for user in users], float))

    @classmethod
    def axes(cls, user: Any, scenario: Scenario) -> tuple[Axis, ...]:
        return (Axis("age", 1, scenario.max_age),)

    def after_delivery(self) -> Sequence[Move]:
        return [Reset("age", 1)]

    def after_no_delivery(self) -> Sequence[Move]:
        return [Shift("age", 1)]
