"""A lookup table with some numbers for each state of each arm of one group of user models."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.mdp.tables import state_number
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.system import Group
from aoi_jax.model.transitions import Variables
from aoi_jax.solvers.bound.models.arms import GroupArms
from aoi_jax.solvers.bound.models.sizes import Layout

_MAX_ENTRY = 1e30  # A steep cost can give larger numbers, which would overflow float32.


class StateTable(PytreeDataclass):
    """The tables of a group's arms in one flat array. An arm may have several, in a row.

    Attributes:
        layout: How states are numbered. Those that no run reaches have entries of 0.
        columns: How many numbers each state has.
        entries: The numbers by table, state and column.
        first_table: The number of each user's first table.
    """

    layout: Layout = field(metadata={"static": True})
    columns: int = field(metadata={"static": True})
    entries: Float[AnyArray, " entries"]
    first_table: Int[AnyArray, " group"]

    @classmethod
    def of(cls, group: GroupArms, by_arm: Sequence[np.ndarray]) -> Self:
        """Join the arms' arrays, whose axes are (table, the arm's states, column)."""
        ends = np.cumsum([len(tables) for tables in by_arm])
        starts = np.append(0, ends[:-1])
        columns = by_arm[0].shape[-1]
        entries = np.zeros((ends[-1], group.layout.states, columns), np.float32)
        for arm, tables, start, end in zip(group.arms, by_arm, starts, ends, strict=True):
            entries[start:end, arm.number_in_layout] = tables.clip(-_MAX_ENTRY, _MAX_ENTRY)
        first_table = starts[group.arm_of_user].astype(np.int32)
        return cls(group.layout, columns, entries.ravel(), first_table)

    def at(
        self, group: Group, variables: Variables, slots_left: Int[Array, ""], table: Any = 0
    ) -> list[Float[Array, " group"]]:
        """Look up each column for each user's present state, in that one of its own tables."""
        source: Any = group.source
        phases, channel_states, user_states = self.layout
        phase = slots_left - 1 if phases > 1 else 0
        channel = jnp.minimum(variables["channel"], channel_states - 1)
        row = ((self.first_table + table) * phases + phase) * channel_states + channel
        first = (row * user_states + state_number(source.program.axes, variables)) * self.columns
        # This is `entries[index]` without JAX's handling of indices that are out of range.
        entries = jnp.asarray(self.entries)
        return [
            entries.at[first + column].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for column in range(self.columns)
        ]
