"""The arms of a system. An arm is one user as an MDP of its own, and equal users share one."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.pytrees import PytreeDataclass, take_rows
from aoi_jax.model.shape import Shape
from aoi_jax.model.source import Source
from aoi_jax.model.system import Group, System
from aoi_jax.model.transitions import Axis, GridAxes, GridAxis
from aoi_jax.solvers.bound.models.sizes import arms_bytes

# Arms are solved in batches. The numbers in one step of a batch's DP should fit in a core's cache.
_MAX_NUMBERS_PER_STEP = 2**11
_MIN_BATCH_LIMIT = 8
_MAX_BATCH_SIZE = 256
# An arm that tells this many waiting times apart is not batched with others, since those waiting
# times already fill the CPU's vector registers.
_LONG_BUFFER = 32

# A buffered update can wait for up to `max_age` slots, but an arm tells only some waiting times
# apart. It covers at least `_MIN_WAITS`, and more while they are both affordable and not rare.
_MIN_WAITS = 16
_MAX_WORK_FOR_WAITS = 5e7
_RARE_WAIT_PROBABILITY = 1e-6


class Arms(PytreeDataclass):
    """Some arms with the same class of source. Every array ends with an axis of arms.

    Their value functions have the axes (phase, link state, *axes, arm). The index of a phase is the
    number of slots left in the frame, less 1.

    Attributes:
        axes: The source's state variables: a queue, an age, or an age and the update that is held.
        source: The parameters of the users' traffic.
        transition: The probability of each link state that is seen next, given the one seen now.
        success_transition: The joint probability of that next state and a successful attempt.
        stationary: The stationary distribution of the link state.
    """

    axes: tuple[Axis, ...] = dataclasses.field(metadata={"static": True})
    source: Source
    transition: Float[AnyArray, "states states arms"]
    success_transition: Float[AnyArray, "states states arms"]
    stationary: Float[AnyArray, "states arms"]

    @property
    def count(self) -> int:
        return self.stationary.shape[1]

    @property
    def link_states(self) -> int:
        return len(self.stationary)

    @property
    def success(self) -> Float[AnyArray, "states arms"]:
        """The probability that an attempt succeeds, in each link state."""
        return self.success_transition.sum(axis=1)

    @property
    def has_ages(self) -> bool:
        """Whether these are AoI users. If not, they are deadline users."""
        return self.source.weight is not None

    @property
    def max_age(self) -> int:
        """The age cap, if these are AoI users."""
        return self.axes[0].last

    @property
    def grid(self) -> GridAxes:
        """Where each state variable lies in an array of values."""
        first_position = -len(self.axes) - 1
        return {
            axis.name: GridAxis(axis, position, axis.last - axis.first + 1)
            for position, axis in enumerate(self.axes, first_position)
        }

    @property
    def ages_after_delivery(self) -> int:
        """How many different ages a delivery can lead to. Only a buffer makes it more than 1."""
        return max([1, *(axis.last for axis in self.axes[1:])])

    @property
    def layer_shape(self) -> tuple[int, ...]:
        """The shape of the states in one step of the DP: one age, or a deadline user's one slot."""
        sizes = [1 if name == "age" else axis.size for name, axis in self.grid.items()]
        return self.link_states, *sizes

    def _numbers_per_step(self, phases: int) -> int:
        """Count one AoI arm's numbers at one age, with a derivative for each boundary value."""
        boundary_values = phases * self.link_states * self.ages_after_delivery
        return boundary_values * phases * math.prod(self.layer_shape)

    def work(self, phases: int) -> int:
        """Estimate the work of one step of policy iteration, with prices for this many phases."""
        if not self.has_ages:
            return 0
        return self.count * self.max_age * self._numbers_per_step(phases)

    def take(self, indices: np.ndarray) -> Self:
        """Select some of the arms. An index may repeat."""
        return jax.tree.map(lambda array: array[..., indices], self)

    def batches(self, phases: int) -> list[Int[np.ndarray, " batch"]]:
        """Split the arms' indices into equal batches, padding the last with the last arm.

        The size is a power of 2, since JAX compiles a function again for each new size.
        """
        if self.ages_after_delivery >= _LONG_BUFFER:
            limit = 1
        elif self.has_ages:
            fit_in_cache = _MAX_NUMBERS_PER_STEP // self._numbers_per_step(phases)
            limit = int(np.clip(fit_in_cache, _MIN_BATCH_LIMIT, _MAX_BATCH_SIZE))
        else:
            limit = _MAX_BATCH_SIZE
        limit_rounded_down = 2 ** (limit.bit_length() - 1)
        count_rounded_up = 2 ** (self.count - 1).bit_length()
        size = min(limit_rounded_down, count_rounded_up)
        starts = range(0, self.count, size)
        return [np.minimum(start + np.arange(size), self.count - 1) for start in starts]


class Family(NamedTuple):
    """The arms of one group of users, and which of them stands for each user."""

    arms: Arms
    users: Int[np.ndarray, " users"]
    arm_of_user: Int[np.ndarray, " users"]


def _axes(system: System, group: Group, arm_count: int, link_states: int) -> tuple[Axis, ...]:
    """Return ranges of the state variables that suit every user of a group.

    A buffer's range is cut short. An update that has waited longer counts as having waited only
    that long. This can only lower the cost, so the lower bound stays valid.
    """
    axes = [
        Axis(axis.name, int(np.min(axis.first)), int(np.max(axis.last)))
        for axis in system.shape.stacked_axes(group.users).values()
    ]
    if len(axes) > 1 and axes[1].last > _MIN_WAITS:
        no_arrival = group.source.arrival.mass[:, 0].max()  # type: ignore[attr-defined]
        needed = math.log(_RARE_WAIT_PROBABILITY) / math.log(min(no_arrival, 1 - 1e-9))
        affordable = math.sqrt(_MAX_WORK_FOR_WAITS / (arm_count * system.max_age)) / link_states
        # `needed` is doubled, so that rounding down to a power of 2 still covers it.
        power_of_two = 2 ** int(math.log2(max(min(2 * needed, affordable), 1)))
        axes[1] = axes[1]._replace(last=min(axes[1].last, max(_MIN_WAITS, power_of_two)))
    return tuple(axes)


def _family(system: System, group: Group, labels: Float[np.ndarray, "users labels"]) -> Family:
    users = np.array(group.users)
    arrays = [*jax.tree.leaves((group.source, group.link)), labels[users]]
    parameters = np.hstack([array.reshape(len(users), -1) for array in arrays])
    _, distinct, arm_of_user = np.unique(parameters, axis=0, return_index=True, return_inverse=True)
    source, link = take_rows((group.source, group.link), distinct)

    states = max(system.shape.members[user].channel_states for user in group.users)
    transition = link.matrix(states, False)
    success_transition = link.matrix(states, True)
    # `link.start` lists the states in reverse order.
    stationary = link.start.mass[:, ::-1][:, :states] if states > 1 else np.ones((len(distinct), 1))
    fields = source, transition, success_transition, stationary
    with_arms_last = jax.tree.map(lambda array: np.moveaxis(array, 0, -1), fields)
    arms = Arms(_axes(system, group, len(distinct), states), *with_arms_last)
    return Family(arms, users, arm_of_user.ravel())


def families(system: System, labels: Float[np.ndarray, "users labels"]) -> list[Family]:
    """Return each group's arms. Users share one if their sources, links and `labels` are equal."""
    return [_family(system, group, labels) for group in system.groups]


def table_entries(shape: Shape) -> int:
    """Return an upper bound on the number of states of all AoI users' arms together."""
    aoi_users = shape.members[shape.deadline_users :]
    affordable_waits = math.isqrt(int(_MAX_WORK_FOR_WAITS / max(len(aoi_users), 1) / shape.max_age))
    waits = max(_MIN_WAITS, affordable_waits)
    link_states = max(user.channel_states for user in shape.members)
    buffer_states = sum(
        min(user.axes[-1].last, waits) + 1 if len(user.axes) > 1 else 1 for user in aoi_users
    )
    return buffer_states * link_states * shape.max_age


def relaxation_bytes(shape: Shape) -> int:
    """Estimate the memory that the relaxation needs."""
    linear_program = 20_000 * shape.users
    if shape.has_models:
        return arms_bytes(shape) + linear_program
    steps = max(shape.max_age, shape.frame_length)
    one_batch = 16 * min(_MAX_NUMBERS_PER_STEP, 8 * shape.users) * steps
    return one_batch + linear_program
