"""The state space as a dense array: an axis for each link with memory, and those of each source."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from aoi_jax.config import limits
from aoi_jax.model.action_space import list_actions
from aoi_jax.model.link import at_state
from aoi_jax.model.observation import Observation
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.model.transitions import Axis, GridAxes, GridAxis, Variables

DP_LIMITS = (
    f"{limits.DP_USERS} users, {limits.DP_SETS} sets of them to pick from,"
    f" and {limits.STATES:,} states times slots"
)


class _WideAxis(GridAxis):
    """An axis whose operations keep the whole array's shape. On a GPU they fuse into one kernel,
    where slices and concatenations would each start another."""

    def at(self, values: Array, index: int) -> Array:
        if values.shape[self.position] == 1:
            return values
        # XLA would turn a constant index back into a slice.
        indices = lax.optimization_barrier(jnp.full(self.size, index))
        return jnp.take(values, indices, self.position, mode="clip")

    def shifted(self, values: Array, step: int) -> Array:
        ends = [(0, 0, 0)] * values.ndim
        ends[self.position] = (-step, step, 0)
        at_end = self.indices() == (self.size - 1 if step > 0 else 0)
        return jnp.where(at_end, values, lax.pad(values, jnp.zeros((), values.dtype), ends))


@dataclasses.dataclass(frozen=True)
class Grid:
    """Arrays have the axes of all links, then those of all sources, and last a batch axis.

    The `reachable` grid indexes a queue by its spare slots where that is shorter. The `full` one
    has every length of every queue.
    """

    shape: Shape
    skips_unreachable: bool
    on_gpu: bool = False  # whether operations on it are laid out for a GPU

    @classmethod
    def full(cls, shape: Shape) -> Self:
        return cls(shape, False)

    @classmethod
    def reachable(cls, shape: Shape, on_gpu: bool = False) -> Self:
        return cls(shape, True, on_gpu)

    @functools.cached_property
    def layout(self) -> list[tuple[int, GridAxis]]:
        """Every axis in order, with the user that it belongs to."""
        members = list(enumerate(self.shape.members))
        with_memory = [
            (user, own.channel_states) for user, own in members if own.channel_states > 1
        ]
        axes = [(user, Axis("channel", 0, states - 1)) for user, states in with_memory]
        axes += [(user, axis) for user, own in members for axis in own.axes]
        layout, placed = list[tuple[int, GridAxis]](), _WideAxis if self.on_gpu else GridAxis
        for position, (user, axis) in enumerate(axes, -len(axes) - 1):
            size = axis.last - axis.first + 1
            shorter = self.skips_unreachable and axis.fewest is not None
            spare = 1 + self.shape.frame_length - axis.fewest if shorter else size
            layout.append((user, placed(axis, position, min(size, spare), spare < size)))
        return layout

    def axes(self, user: int) -> GridAxes:
        return {own.axis.name: own for owner, own in self.layout if owner == user}

    def variables(self, user: int, slots_left: Any) -> Variables:
        """A user's levels in every state, shaped to broadcast against (*sizes, batch)."""
        return {name: axis.variable_values(slots_left) for name, axis in self.axes(user).items()}

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(axis.size for _, axis in self.layout)

    @property
    def between_sizes(self) -> tuple[int, ...]:
        """Between frames the queues are about to be refilled, so their axes have length 1."""
        return tuple(own.size if own.axis.fewest is None else 1 for _, own in self.layout)

    @property
    def states(self) -> int:
        return math.prod(self.sizes)

    @property
    def cells(self) -> int:
        """A cell is a state in one slot of the frame."""
        return self.states * self.shape.frame_length

    @property
    def action_count(self) -> int:
        """The sets of users that can be picked."""
        return len(list_actions(self.shape))

    @property
    def channel_states(self) -> int:
        return math.prod(member.channel_states for member in self.shape.members)

    @property
    def within_limits(self) -> bool:
        small = self.shape.users <= limits.DP_USERS and self.cells <= limits.STATES
        return small and self.action_count <= limits.DP_SETS

    def by_channel(self, user: int, by_state: Float[AnyArray, " states *batch"]) -> AnyArray:
        """Lay numbers for each state of a user's link along that link's axis, if it has one."""
        axis = self.axes(user).get("channel")
        return by_state[0] if axis is None else at_state(by_state[: axis.size], axis.indices())

    def channel_distribution(self, system: System) -> Float[AnyArray, "..."]:
        """The stationary law of all links, shaped to broadcast against (*sizes, batch)."""
        law = np.ones((1,) * (len(self.sizes) + 1))
        for user, (_, link) in enumerate(system.parts_by_user()):
            if "channel" in self.axes(user):
                law = law * self.by_channel(user, link.start.mass[::-1])
        return law

    def cell_of(self, system: System, seen: Observation) -> Int[Array, ""]:
        """Where a rollout is in a flattened (slots left - 1, *sizes) array."""
        terms, sizes = [], (*self.sizes, 1)
        for group, variables in zip(system.groups, seen.variables, strict=True):
            for name, level in variables.items():
                axes = [self.axes(user).get(name) for user in group.users]
                strides = [math.prod(sizes[own.position + 1 :]) if own else 0 for own in axes]
                index = level - np.array([own.axis.first if own else 0 for own in axes], np.int32)
                if any(spare := [bool(own and own.by_spare_slots) for own in axes]):
                    spare_slots = jnp.maximum(seen.slots_left - level, 0)
                    index = jnp.where(np.array(spare), spare_slots, index)
                terms.append((index * np.array(strides, np.int32)).sum(dtype=jnp.int32))
        return (seen.slots_left - 1) * self.states + sum(terms)

    def variables_at(self, system: System, indices: Any) -> tuple[Variables, ...]:
        """The levels at an index on each axis of the full grid. A link without one is good."""

        def level(user: int, name: str, good: int) -> Any:
            own = self.axes(user).get(name)
            return good if own is None else own.axis.first + indices[own.position + 1]

        return tuple(
            {
                name: jnp.array(
                    [level(user, name, min(1, group.link.states - 1)) for user in group.users],
                    jnp.int32,
                )
                for name in ["channel", *self.shape.stacked_axes(group.users)]
            }
            for group in system.groups
        )


def too_many_actions_note(grid: Grid) -> str:
    """A sentence on the sets, if there are too many."""
    many = grid.shape.transmissions > 1 and grid.action_count > limits.DP_SETS
    return f" It would weigh {grid.action_count:,} sets of users in each slot." * many
