"""One user's MDP as arrays over all of its states, for the solvers.

A user's *states* are the combinations of its variables, numbered in row-major order, and without
its channel. Arrays lead with the channel's state, along an axis of length 1 unless the model reads
it. These are JAX functions of the model's parameters, so they can run under `jit` and `vmap`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.mdp.description import Outcome
from aoi_jax.model.mdp.source import ModelSource
from aoi_jax.model.transitions import Axis, Variables

ByState = Float[AnyArray, "channels states"]


class SparseKernel(NamedTuple):
    """A transition matrix, as a fixed number of next states for each state."""

    next_state: Int[AnyArray, "channels states outcomes"]
    probability: Float[AnyArray, "channels states outcomes"]


class ActionTables(NamedTuple):
    allowed: Bool[AnyArray, "channels states"]
    success: ByState  # of decoding, if the channel lets the transmission through
    energy: ByState
    deliveries: ByState  # if it gets through
    drops_if_not_delivered: ByState
    drops_if_delivered: ByState
    if_not_delivered: SparseKernel
    if_delivered: SparseKernel


class UserTables(NamedTuple):
    """Where an action is not allowed, and in states that no run reaches, entries mean nothing."""

    cost: ByState
    actions: list[ActionTables]  # idling comes first
    frame_start: SparseKernel
    first_distribution: Float[AnyArray, " states"]  # before the first frame starts


def axis_sizes(axes: Sequence[Axis]) -> tuple[int, ...]:
    return tuple(axis.last - axis.first + 1 for axis in axes)


def state_count(axes: Sequence[Axis]) -> int:
    return math.prod(axis_sizes(axes))


def state_number(axes: Sequence[Axis], variables: Variables) -> Int[Array, "..."]:
    """Return the number of the state that has these values, which are clipped to their ranges."""
    number = jnp.zeros((), jnp.int32)
    for axis, size in zip(axes, axis_sizes(axes), strict=True):
        index = jnp.asarray(variables[axis.name]).astype(jnp.int32) - axis.first
        number = number * size + index.clip(0, size - 1)
    return number


def every_state(axes: Sequence[Axis]) -> Variables:
    """Return each variable's value in each state."""
    indices = np.indices(axis_sizes(axes), np.int32).reshape(len(axes), -1)
    return {axis.name: axis.first + index for axis, index in zip(axes, indices, strict=True)}


def _finite(numbers: Array) -> Array:
    """A meaningless entry must not spread NaN, even when it is multiplied by 0."""
    return jnp.where(jnp.isfinite(numbers), numbers, 0)


def _kernel(axes: Sequence[Axis], now: Variables, outcomes: Sequence[Outcome]) -> SparseKernel:
    numbers = [
        jnp.broadcast_to(state_number(axes, now | changes), probability.shape).ravel()
        for probability, changes in outcomes
    ]
    probabilities = jnp.concatenate([outcome.probability.ravel() for outcome in outcomes])
    # This keeps values bounded in the states that no run reaches, where no check has looked.
    probabilities = _finite(probabilities).clip(0, 1)
    total = probabilities.sum()
    uniform = 1 / len(probabilities)
    return SparseKernel(
        jnp.concatenate(numbers), jnp.where(total > 0, probabilities / total, uniform)
    )


def tabulate(source: ModelSource, channel_states: int) -> UserTables:
    """Return the tables of one user. `source` is that user's row, with no axis of users."""
    program, dtype = source.program, source.drop_weight.dtype
    axes = program.axes

    def in_one_state(channel: Int[AnyArray, ""], now: Variables) -> UserTables:
        state = program.describe(source.parameters, now | {"channel": channel}, dtype)
        actions = [
            ActionTables(
                allowed=action.allowed,
                success=_finite(action.success).clip(0, 1),
                energy=_finite(action.energy),
                deliveries=_finite(action.deliveries),
                drops_if_not_delivered=_finite(action.if_not_delivered.drops),
                drops_if_delivered=_finite(action.if_delivered.drops),
                if_not_delivered=_kernel(axes, now, action.if_not_delivered.outcomes),
                if_delivered=_kernel(axes, now, action.if_delivered.outcomes),
            )
            for action in state.actions
        ]
        return UserTables(_finite(state.cost), actions, _kernel(axes, now, state.frame_start), None)

    channels = np.arange(channel_states if program.reads_channel else 1, dtype=np.int32)
    tables = jax.vmap(jax.vmap(in_one_state, (None, 0)), (0, None))(channels, every_state(axes))
    first = {axis.name: source.first_values[:, place] for place, axis in enumerate(axes)}
    nowhere = jnp.zeros(state_count(axes), dtype)
    first_distribution = nowhere.at[state_number(axes, first)].add(source.first_choice.mass)
    return tables._replace(first_distribution=first_distribution)
