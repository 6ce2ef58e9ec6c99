"""How one whole number of a user's state changes. Each move is written twice, side by side.

`apply` moves a state forward, for the simulator. `pull` looks an array of values up at the next
state, for the DP. They agree: `pull(values)[state]` is the mean of `values[apply(state)]`.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Integer, UInt32

from aoi_jax.model.sampling import AnyArray, Categorical

Variables = dict[str, Integer[AnyArray, "..."]]  # by the name of their axis
Draw = UInt32[AnyArray, "..."]  # for each user


class Axis(NamedTuple):
    """The levels from `first` (0 or more) to `last`. Stacked users who differ have arrays here.

    `fewest` marks a queue: each frame refills it with at least so many packets, it loses at most
    one a slot, and every list of moves names it. Queues longer than the slots left are all alike.
    """

    name: str
    first: Any
    last: Any
    fewest: Any = None


class GridAxis(NamedTuple):
    """Where an axis lies in the DP's arrays, counted from their end.

    A queue can be indexed by its spare slots: the slots left less the packets left, floored at 0.
    That skips unreachable states. The paper's queue has 16 lengths, but only 6 such values.
    """

    axis: Axis
    position: int
    size: int
    by_spare_slots: bool = False

    def indices(self) -> Int[np.ndarray, "..."]:
        """0, 1, 2, ... along this axis, shaped to broadcast against the DP's arrays."""
        return np.arange(self.size).reshape(-1, *[1] * (-self.position - 1))

    def variable_values(self, slots_left: Any) -> Int[AnyArray, "..."]:
        indices = self.indices()
        return slots_left - indices if self.by_spare_slots else self.axis.first + indices

    def index_of(self, level: Any, slots_left: Any) -> Any:
        if self.by_spare_slots:
            return jnp.maximum(slots_left - level, 0)
        return level - self.axis.first

    def at(self, values: Array, index: int) -> Array:
        """The values at one index of this axis, in a form that broadcasts along it."""
        return self._part(values, index, index + 1) if values.shape[self.position] > 1 else values

    def shifted(self, values: Array, step: int) -> Array:
        """`values[clip(index + step)]` along this axis, for a step of 1 or -1."""
        last = self.size - 1
        parts = [(1, last + 1), (last, last + 1)] if step > 0 else [(0, 1), (0, last)]
        return jnp.concatenate([self._part(values, *part) for part in parts], self.position)

    def _part(self, values: Array, start: int, stop: int) -> Array:
        return lax.slice_in_dim(values, start, stop, axis=values.ndim + self.position)


Axes = dict[str, Axis]
GridAxes = dict[str, GridAxis]


class Transition(Protocol):
    """Moves in one list share their random `draw`."""

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables: ...
    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array: ...


def apply(moves: Sequence[Transition], variables: Variables, axes: Axes, draw: Draw) -> Variables:
    """Make the moves in order. Levels keep their types and shapes."""
    for move in moves:
        changed = move.apply(variables, axes, draw)
        variables = variables | {
            name: _like(level, variables[name]) for name, level in changed.items()
        }
    return variables


def expectation(
    moves: Sequence[Transition], values: Array, axes: GridAxes, slots_left: Any
) -> Array:
    """An axis of length 1, in `values` or in the result, is one that they do not depend on."""
    for move in reversed(moves):
        values = move.expectation(values, axes, slots_left)
    return values


def changing(moves: Sequence[Transition], axis: str) -> list[Transition]:
    """Those of some moves that can change an axis."""
    touch = (
        changing(move.moves, axis)
        if isinstance(move, Maybe)
        else getattr(move, "axis", axis) == axis
        for move in moves
    )
    return list(itertools.compress(moves, touch))


def _library(*arrays: Any) -> Any:
    """A run's first state is made on the host, where JAX would compile each small operation."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def _like(number: Any, level: AnyArray) -> AnyArray:
    library = _library(number, level)
    return library.broadcast_to(library.asarray(number).astype(level.dtype), level.shape)


class Shift(NamedTuple):
    """Add a `step` of 1, 0 or -1, stopping at the end of the axis."""

    axis: str
    step: int

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        level, axis = variables[self.axis], axes[self.axis]
        if self.step > 0:
            level = jnp.minimum(level + 1, _like(axis.last, level))
        elif self.step < 0:
            level = jnp.maximum(level, _like(axis.first + 1, level)) - 1
        return {self.axis: level}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        axis = axes[self.axis]
        step = -1 - self.step if axis.by_spare_slots else self.step  # a slot goes by as well
        return axis.shifted(values, step) if step and values.shape[axis.position] > 1 else values


class Grow(NamedTuple):
    """Add 1, stopping at the end of the axis. The first level stays as it is."""

    axis: str

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        level, grown = (
            variables[self.axis],
            Shift(self.axis, 1).apply(variables, axes, draw)[self.axis],
        )
        return {self.axis: jnp.where(level == _like(axes[self.axis].first, level), level, grown)}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        grown = Shift(self.axis, 1).expectation(values, axes, slots_left)
        return values if grown is values else jnp.where(axes[self.axis].indices(), grown, values)


class Reset(NamedTuple):
    """Go to a fixed level."""

    axis: str
    level: int

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        return {self.axis: self.level}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        return axes[self.axis].at(values, self.level - axes[self.axis].axis.first)


class Gather(NamedTuple):
    """Go to `function(levels)`, which must lie on the axis. The DP runs the other moves faster."""

    axis: str
    function: Callable[[Variables], Any]

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        return {self.axis: self.function(variables)}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        axis = axes[self.axis]
        level = self.function(
            {name: other.variable_values(slots_left) for name, other in axes.items()}
        )
        index = lax.broadcast_to_rank(jnp.asarray(axis.index_of(level, slots_left)), values.ndim)
        return jnp.take_along_axis(values, index, axis.position, mode="clip")


class Refill(NamedTuple):
    """Draw a queue's length anew."""

    axis: str
    law: Categorical

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        axis = axes[self.axis]
        is_fixed = np.all(axis.fewest == axis.last)
        return {self.axis: axis.last if is_fixed else self.law.sample(draw)}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        axis = axes[self.axis]
        drawn = axis.index_of(np.arange(len(self.law.mass)), slots_left)
        chance = jnp.where(drawn == axis.indices()[..., None], self.law.mass, 0).sum(axis=-1)
        return (values * chance).sum(axis=axis.position, keepdims=True)


class Maybe(NamedTuple):
    """Make some moves if `law` chooses 1, and none if it chooses 0."""

    law: Categorical
    moves: Sequence[Transition]

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        happens, after = (
            draw >= self.law.thresholds[..., 0],
            apply(self.moves, variables, axes, draw),
        )
        where = _library(happens, *after.values()).where
        return {name: where(happens, after[name], variables[name]) for name in variables}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        return values + self.law.mass[1] * (
            expectation(self.moves, values, axes, slots_left) - values
        )
