"""A user's state variables, and the transitions that change them.

A state variable is a whole number, such as an age or the length of a queue. A source describes its
dynamics as lists of the transitions below. Each transition has two methods, side by side:

- `apply` samples the next state, for the simulator.
- `expectation` takes a value function to its expected value at the next state, for the DP.

The two must agree: `expectation(values)[state]` is the mean of `values[apply(state)]`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Integer, UInt32

from aoi_jax.model.arrays import AnyArray, array_library
from aoi_jax.model.sampling import Categorical

Variables = dict[str, Integer[AnyArray, "..."]]  # The value of each state variable, by its name.
Draw = UInt32[AnyArray, "..."]  # A random number for each user.


class Axis(NamedTuple):
    """The name and range of a state variable.

    For a group of users, a field on which they differ is an array with an entry for each user.

    Attributes:
        name: The name of the variable.
        first: Its smallest value, which is 0 or more.
        last: Its largest value.
        fewest: For a queue, the fewest packets that a frame can start with, and otherwise None.
            The DP assumes that a queue loses at most one packet a slot, and that all queues longer
            than the slots left are equivalent. Each list of transitions for a slot or a frame's
            start must name the queue, if only as `Shift(name, 0)`.
    """

    name: str
    first: Any
    last: Any
    fewest: Any = None


class GridAxis(NamedTuple):
    """How a state variable is laid out along one axis of the DP's arrays.

    Attributes:
        axis: The state variable.
        position: The axis of the arrays, as a negative index that counts from their last.
        size: The length of that axis.
        by_spare_slots: Whether a queue is indexed by its *spare slots*, which are
            `max(slots left - packets left, 0)`. That leaves out states that cannot be reached.
            With 15 packets in a frame of 20 slots, there are 16 lengths but only 6 such indices.
    """

    axis: Axis
    position: int
    size: int
    by_spare_slots: bool = False

    def indices(self) -> Int[np.ndarray, "..."]:
        """Return 0, 1, 2, ... along this axis, shaped to broadcast against the DP's arrays."""
        later_axes = -self.position - 1
        return np.arange(self.size).reshape(-1, *[1] * later_axes)

    def variable_values(self, slots_left: Any) -> Int[AnyArray, "..."]:
        """Return the value of the state variable at each of the `indices`."""
        indices = self.indices()
        return slots_left - indices if self.by_spare_slots else self.axis.first + indices

    def index_of(self, value: Any, slots_left: Any) -> Any:
        """Return the index at which the state variable has this value."""
        if self.by_spare_slots:
            return jnp.maximum(slots_left - value, 0)
        return value - self.axis.first

    def at(self, values: Array, index: int) -> Array:
        """Return `values[index]` along this axis, keeping the axis with a length of 1."""
        return self._slice(values, index, index + 1) if values.shape[self.position] > 1 else values

    def shifted(self, values: Array, step: int) -> Array:
        """Return `values[clip(index + step)]` along this axis, for a step of 1 or -1."""
        last = self.size - 1
        if step > 0:
            parts = [self._slice(values, 1, last + 1), self._slice(values, last, last + 1)]
        else:
            parts = [self._slice(values, 0, 1), self._slice(values, 0, last)]
        return jnp.concatenate(parts, self.position)

    def _slice(self, values: Array, start: int, stop: int) -> Array:
        return lax.slice_in_dim(values, start, stop, axis=values.ndim + self.position)


Axes = dict[str, Axis]
GridAxes = dict[str, GridAxis]


class Transition(Protocol):
    """A change of state variables. All transitions in one list get the same random `draw`."""

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        """Return the new values of the variables that this transition changes."""

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        """Return the expected `values` after this transition, for each state before it."""


def apply(
    transitions: Sequence[Transition], variables: Variables, axes: Axes, draw: Draw
) -> Variables:
    """Apply transitions in order. Each variable keeps its dtype and its shape."""
    for transition in transitions:
        changed = transition.apply(variables, axes, draw)
        variables = variables | {
            name: _cast_like(value, variables[name]) for name, value in changed.items()
        }
    return variables


def expectation(
    transitions: Sequence[Transition], values: Array, axes: GridAxes, slots_left: Any
) -> Array:
    """Return the expected `values` after some transitions, for each state before them.

    An axis may have length 1, in `values` or in the result, if the array does not depend on that
    state variable.
    """
    for transition in reversed(transitions):
        values = transition.expectation(values, axes, slots_left)
    return values


def changing(transitions: Sequence[Transition], axis: str) -> list[Transition]:
    """Return those of some transitions that can change the named state variable."""

    def can_change(transition: Transition) -> bool:
        if isinstance(transition, Maybe):
            return any(can_change(inner) for inner in transition.transitions)
        # A transition that names no variable might change any of them.
        return getattr(transition, "axis", axis) == axis

    return [transition for transition in transitions if can_change(transition)]


def _cast_like(value: Any, template: AnyArray) -> AnyArray:
    """Give a value the dtype and shape of an array."""
    library = array_library(value, template)
    return library.broadcast_to(library.asarray(value).astype(template.dtype), template.shape)


class Shift(NamedTuple):
    """Add a `step` of 1, 0 or -1 to a variable, without leaving its range."""

    axis: str
    step: int

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        value = variables[self.axis]
        axis = axes[self.axis]
        if self.step > 0:
            value = jnp.minimum(value + 1, _cast_like(axis.last, value))
        elif self.step < 0:
            value = jnp.maximum(value, _cast_like(axis.first + 1, value)) - 1
        return {self.axis: value}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        axis = axes[self.axis]
        # The spare slots fall by 1 because a slot passes, and rise by 1 if a packet leaves.
        index_step = -1 - self.step if axis.by_spare_slots else self.step
        if index_step == 0 or values.shape[axis.position] <= 1:
            return values
        return axis.shifted(values, index_step)


class Grow(NamedTuple):
    """Add 1 to a variable, without leaving its range, unless it has its first value.

    This suits the age of an update in a buffer, where the first value means that there is none.
    """

    axis: str

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        value = variables[self.axis]
        grown = Shift(self.axis, 1).apply(variables, axes, draw)[self.axis]
        is_first = value == _cast_like(axes[self.axis].first, value)
        return {self.axis: jnp.where(is_first, value, grown)}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        grown = Shift(self.axis, 1).expectation(values, axes, slots_left)
        if grown is values:  # They do not depend on this variable.
            return values
        return jnp.where(axes[self.axis].indices(), grown, values)  # Only index 0 is false.


class Reset(NamedTuple):
    """Set a variable to a fixed value."""

    axis: str
    value: int

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        return {self.axis: self.value}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        grid_axis = axes[self.axis]
        return grid_axis.at(values, self.value - grid_axis.axis.first)


class Gather(NamedTuple):
    """Set a variable to `function(variables)`, which must lie within its range.

    The DP has to look each value up by its index, so it runs the other transitions faster.
    """

    axis: str
    function: Callable[[Variables], Any]

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        return {self.axis: self.function(variables)}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        axis = axes[self.axis]
        variables = {name: other.variable_values(slots_left) for name, other in axes.items()}
        index = jnp.asarray(axis.index_of(self.function(variables), slots_left))
        index = lax.broadcast_to_rank(index, values.ndim)
        return jnp.take_along_axis(values, index, axis.position, mode="clip")


class Refill(NamedTuple):
    """Set a queue's length to a new sample from `distribution`."""

    axis: str
    distribution: Categorical

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        axis = axes[self.axis]
        is_fixed = np.all(axis.fewest == axis.last)
        return {self.axis: axis.last if is_fixed else self.distribution.sample(draw)}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        axis = axes[self.axis]
        mass = self.distribution.mass
        index_of_length = axis.index_of(np.arange(len(mass)), slots_left)
        # Several lengths can share an index of spare slots, so their probabilities are summed.
        probability = jnp.where(index_of_length == axis.indices()[..., None], mass, 0).sum(axis=-1)
        return (values * probability).sum(axis=axis.position, keepdims=True)


class Maybe(NamedTuple):
    """Apply some transitions if a sample from the Bernoulli `distribution` is 1."""

    distribution: Categorical
    transitions: Sequence[Transition]

    def apply(self, variables: Variables, axes: Axes, draw: Draw) -> Variables:
        happens = draw >= self.distribution.thresholds[..., 0]
        after = apply(self.transitions, variables, axes, draw)
        library = array_library(happens, *after.values())
        return {name: library.where(happens, after[name], variables[name]) for name in variables}

    def expectation(self, values: Array, axes: GridAxes, slots_left: Any) -> Array:
        probability = self.distribution.mass[1]
        if_it_happens = expectation(self.transitions, values, axes, slots_left)
        return values + probability * (if_it_happens - values)
