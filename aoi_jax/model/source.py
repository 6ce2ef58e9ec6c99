"""What a source of traffic has to say about itself."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model import moves
from aoi_jax.model.moves import Axes, Axis, Draw, Levels, Move
from aoi_jax.model.pytrees import Part
from aoi_jax.model.sampling import AnyArray


class Source(Part):
    """The traffic of some users. Fields are arrays that lead with an axis of users.

    The simulator calls the methods for all these users at once, and the DP for one at a time.
    A deadline user's source has an axis `queue`. An AoI user's has an axis `age`, which grows by 1
    up to `max_age` in every slot without a delivery.
    """

    weight: Float[AnyArray, "..."] | None  # of the cost; None for deadline users

    @classmethod
    def describes(cls, user: Any) -> bool:
        """Whether a user's config asks for this source. A subclass is asked before its parent."""
        return False

    @classmethod
    def build(cls, users: Sequence[Any], scenario: Scenario) -> Self:
        raise NotImplementedError

    @classmethod
    def axes(cls, user: Any, scenario: Scenario) -> tuple[Axis, ...]:
        """A run starts at the first level of each."""
        raise NotImplementedError

    def after_delivery(self) -> Sequence[Move]:
        raise NotImplementedError

    def after_no_delivery(self) -> Sequence[Move]:
        raise NotImplementedError

    def at_run_start(self) -> Sequence[Move]:
        return []

    def at_frame_start(self) -> Sequence[Move]:
        return []

    def can_send(self, levels: Levels) -> Bool[AnyArray, "..."]:
        return np.True_

    def cost(self, age: AnyArray) -> AnyArray:
        """What an AoI user's slot costs before its weight. It must not fall as age grows."""
        return age

    def advance(
        self,
        levels: Levels,
        axes: Axes,
        delivered: Bool[Array, " users"],
        draw: Draw,
    ) -> Levels:
        """The levels one slot later."""
        served = moves.apply(self.after_delivery(), levels, axes, draw)
        unserved = moves.apply(self.after_no_delivery(), levels, axes, draw)
        return levels | {name: jnp.where(delivered, served[name], unserved[name]) for name in axes}

    @classmethod
    def serving(cls, user: Any) -> "type[Source] | None":
        """The most derived source that describes a user."""
        found = (child.serving(user) for child in cls.__subclasses__())
        return next(filter(None, found), cls if cls.describes(user) else None)
