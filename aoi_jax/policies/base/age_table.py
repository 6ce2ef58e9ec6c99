"""A number for each state of each AoI user's own arm, looked up in every slot."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aoi_jax.model.observation import Observation
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import Shape
from aoi_jax.solvers.bound.arms import Family


class AgeTable(PytreeDataclass):
    """Each arm's entries run over its link's states, its ages, and the waits of an update."""

    entries: Float[AnyArray, " entries"]
    first: Int[AnyArray, " aoi"]
    states: Int[AnyArray, " aoi"]
    waits: Int[AnyArray, " aoi"]

    @classmethod
    def of(cls, shape: Shape, tables: Sequence[tuple[Family, np.ndarray]]) -> Self:
        """The tables are laid out as the arms' values are, without the axis of slots."""
        parts, places = [np.zeros(1, np.float32)], np.zeros((3, shape.aoi_users), np.int32)
        for (arms, users, arm_of_user), table in tables:
            table = table[:, :, 1:] if len(arms.axes) > 1 else table[:, :, None]
            first = sum(map(len, parts)) + arm_of_user * table[..., 0].size
            sizes = np.broadcast_arrays(first, len(table), table.shape[2])
            places[:, users - shape.deadline_users] = sizes
            parts.append(np.moveaxis(table, -1, 0).clip(-1e37, 1e37).astype(np.float32).ravel())
        return cls(np.concatenate(parts), *places)

    def at(self, seen: Observation, max_age: int, arms_on: Any = 0) -> Float[Array, " aoi"]:
        """`arms_on` reads so many arms after each user's own."""
        # Beyond the waits that an arm tells apart, what a delivery takes off the age is kept.
        waited = jnp.minimum(seen.waited, self.waits - 1)
        age = jnp.maximum(seen.age - (seen.waited - waited), 1)
        state = arms_on * self.states + jnp.minimum(seen.aoi_state, self.states - 1)
        place = self.first + (state * max_age + age - 1) * self.waits + waited
        entries = jnp.asarray(self.entries)
        return entries.at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)
