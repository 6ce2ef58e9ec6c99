"""Follow each age beyond its cap, and count the cost that the cap hides."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.source import Source
from aoi_jax.model.step import take_users
from aoi_jax.model.system import System

_UNROLLED_USERS = 4  # One iteration of the compiled loop over users handles this many.


def _hidden_cost(source: Source, excess: Int[Array, " group"], cap: int) -> Float[Array, " group"]:
    """Return by how much a group's non-linear costs would be higher if ages had no cap.

    Such costs are slow to compute, and an age is seldom beyond the cap. So this loops over the
    users with `lax.cond`, which unlike `jnp.where` can skip the branch that is not taken.
    """

    def of_user(_: None, user: tuple[Source, Array, Array]) -> tuple[None, Float[Array, ""]]:
        source, excess, cost_at_cap = user
        return None, lax.cond(
            excess > 0, lambda: source.cost(cap + excess.astype(float)) - cost_at_cap, lambda: 0.0
        )

    costs_at_cap = source.cost(jnp.full(len(excess), cap, float))
    _, hidden = lax.scan(of_user, None, (source, excess, costs_at_cap), unroll=_UNROLLED_USERS)
    return hidden


class BeyondCap(NamedTuple):
    """The part of a rollout's counts that gives `aoi_uncapped`."""

    excess: Int[AnyArray, " aoi"]  # By how much each age would now exceed the cap without it.
    cost: Float[AnyArray, " aoi"]  # The unweighted cost of that excess, summed over slots.

    @classmethod
    def at_start(cls, system: System) -> Self:
        return cls(np.zeros(system.shape.aoi_users, np.int32), np.zeros(system.shape.aoi_users))

    def with_slot(
        self, system: System, is_held: Bool[AnyArray, " aoi"], happened: Bool[Array, ""] | bool
    ) -> Self:
        """Count one slot. `is_held` marks the ages that only the cap kept from growing in it."""
        shape = system.shape
        by_group: list[Array | None] = []
        for group in system.groups:
            positions = [user - shape.deadline_users for user in group.users]
            if positions[0] < 0:  # These are deadline users, who have no age.
                by_group.append(None)
            elif any("cost" in shape.members[user].features for user in group.users):
                excess = jnp.asarray(take_users(positions, self.excess))
                by_group.append(_hidden_cost(group.source, excess, system.max_age))
            else:
                by_group.append(jnp.asarray(take_users(positions, self.excess), float))
        hidden = system.gather_users(shape.users_by_kind[0], by_group)
        after = type(self)(jnp.where(is_held, self.excess + 1, 0), self.cost + hidden)
        if happened is True:
            return after
        return type(self)(*(jnp.where(happened, *pair) for pair in zip(after, self, strict=True)))
