"""A lookup table with a number for each state of each AoI user's arm, such as its Whittle index."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.observation import Observation
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.shape import Shape
from aoi_jax.solvers.bound.arms import Family

_MAX_ENTRY = 1e37  # a steep cost can give larger numbers, which float32 could not hold


class AgeTable(PytreeDataclass):
    """The tables of all arms in one flat array, so that a single lookup serves every user.

    Attributes:
        entries: For each arm in turn, its numbers by link state, age and the update's waiting time.
        first_entry: Where each user's arm begins in `entries`.
        link_states: How many link states each user's arm has.
        waits: How many waiting times each user's arm tells apart.
    """

    entries: Float[AnyArray, " entries"]
    first_entry: Int[AnyArray, " aoi"]
    link_states: Int[AnyArray, " aoi"]
    waits: Int[AnyArray, " aoi"]

    @classmethod
    def of(cls, shape: Shape, tables: Sequence[tuple[Family, np.ndarray]]) -> Self:
        """Join the families' tables, whose axes are (link state, *state variables, arm)."""
        parts = [np.zeros(1, np.float32)]  # This keeps the array from being empty.
        first_entry, link_states, waits = np.zeros((3, shape.aoi_users), np.int32)
        for family, table in tables:
            # The states in which no update is held need no entry. Users who always have an update
            # get an axis with a single waiting time.
            has_arrivals = len(family.arms.axes) > 1
            table = table[:, :, 1:] if has_arrivals else table[:, :, None]
            users = family.users - shape.deadline_users
            first_entry[users] = sum(map(len, parts)) + family.arm_of_user * table[..., 0].size
            link_states[users] = table.shape[0]
            waits[users] = table.shape[2]
            by_arm = np.moveaxis(table, -1, 0).clip(-_MAX_ENTRY, _MAX_ENTRY)
            parts.append(by_arm.astype(np.float32).ravel())
        return cls(np.concatenate(parts), first_entry, link_states, waits)

    def at(self, seen: Observation, max_age: int, arm_offset: Any = 0) -> Float[Array, " aoi"]:
        """Look up each user's present state, in the arm `arm_offset` places after its own."""
        # If an update has waited longer than the arm tells apart, the age is lowered by the excess.
        # A delivery then still takes the right amount off the age.
        waited = jnp.minimum(seen.waited, self.waits - 1)
        age = jnp.maximum(seen.age - (seen.waited - waited), 1)
        state = arm_offset * self.link_states + jnp.minimum(seen.aoi_state, self.link_states - 1)
        index = self.first_entry + (state * max_age + age - 1) * self.waits + waited
        # This is `entries[index]` without JAX's handling of indices that are out of range.
        entries = jnp.asarray(self.entries)
        return entries.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
