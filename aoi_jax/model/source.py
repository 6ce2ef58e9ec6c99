"""What a source of traffic has to say about itself."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model import transitions
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.transitions import Axes, Axis, Draw, Transition, Variables


class Source(PytreeDataclass):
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

    def after_delivery(self) -> Sequence[Transition]:
        raise NotImplementedError

    def after_no_delivery(self) -> Sequence[Transition]:
        raise NotImplementedError

    def at_run_start(self) -> Sequence[Transition]:
        return []

    def at_frame_start(self) -> Sequence[Transition]:
        return []

    def can_send(self, variables: Variables) -> Bool[AnyArray, "..."]:
        return np.True_

    def cost(self, age: AnyArray) -> AnyArray:
        """What an AoI user's slot costs before its weight. It must not fall as age grows."""
        return age

    def advance(
        self,
        variables: Variables,
        axes: Axes,
        delivered: Bool[Array, " users"],
        draw: Draw,
    ) -> Variables:
        """The levels one slot later."""
        served = transitions.apply(self.after_delivery(), variables, axes, draw)
        unserved = transitions.apply(self.after_no_delivery(), variables, axes, draw)
        return variables | {
            name: jnp.where(delivered, served[name], unserved[name]) for name in axes
        }

    @classmethod
    def serving(cls, user: Any) -> "type[Source] | None":
        """The most derived source that describes a user."""
        found = (child.serving(user) for child in cls.__subclasses__())
        return next(filter(None, found), cls if cls.describes(user) else None)
