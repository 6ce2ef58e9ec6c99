"""One Bellman backup on the grid, with the transition factored: no state-by-state matrix is built.

Ages and queues are shifts and each channel is a 2x2 mix on its own axis. Arrays end with a batch
axis. A system's parameters may end with that axis too.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8

from aoi_jax.dp.grid import Grid
from aoi_jax.model.system import AnyArray, System

_FUSED_CHANNELS = 2
TIE = 1e-13  # relative to the largest cost that a frame can have


class Prices(NamedTuple):
    """A slot costs `V * sum(w A') - sum(Z d)`."""

    V: Float[AnyArray, " batch"]
    Z: Float[AnyArray, "deadline batch"]


def tie_margin(system: System, prices: Prices) -> Float[AnyArray, " batch"]:
    largest_slot_cost = prices.V * system.weight.sum(axis=0) * system.max_age + prices.Z.sum(axis=0)
    return TIE * system.shape.frame_length * largest_slot_cost


def _part(values: Array, axis: int, start: int, stop: int) -> Array:
    return lax.slice_in_dim(values, start, stop, axis=axis)


def _shift(values: Array, axis: int, step: int) -> Array:
    """`values[clip(index + step)]` along an axis, for a step of 1 or -1."""
    size = values.shape[axis]
    if size == 1:
        return values
    if step > 0:
        return jnp.concatenate(
            [_part(values, axis, 1, size), _part(values, axis, size - 1, size)], axis
        )
    return jnp.concatenate([_part(values, axis, 0, 1), _part(values, axis, 0, size - 1)], axis)


def _after_slot(grid: Grid, values: Array, receiver: int | None, users: list[int]) -> Array:
    """Look up `values` at these users' ages and queues after a delivery to
    `receiver`, or to no one."""
    for user in users:
        axis = grid.level_axis(user)
        if user >= grid.shape.deadline_users:
            values = _part(values, axis, 0, 1) if user == receiver else _shift(values, axis, 1)
        elif grid.by_slack[user] != (user == receiver):
            values = _shift(values, axis, -1)
    return values


def _success(grid: Grid, system: System, user: int) -> Array:
    first_aoi = grid.shape.deadline_users
    channels, index = (
        (system.deadline_channels, user)
        if user < first_aoi
        else (system.aoi_channels, user - first_aoi)
    )
    if (axis := grid.channel_axis(user)) is None:
        return channels.p11[index]
    return jnp.where(grid.along(axis) == 1, channels.p11[index], channels.p01[index])


def _expect(grid: Grid, system: System, values: Array, known_good: int | None) -> Array:
    """Average over the channels' next states, given their last; one may be known
    to turn out good."""
    if known_good is not None and (axis := grid.channel_axis(known_good)) is not None:
        values = _part(values, axis, 1, 2)
    for user in range(grid.shape.users):
        if user != known_good and (axis := grid.channel_axis(user)) is not None:
            bad, good = _part(values, axis, 0, 1), _part(values, axis, 1, 2)
            values = bad + _success(grid, system, user) * (good - bad)
    return values


def can_pick(grid: Grid, user: int, slots_left: Int[AnyArray, "..."]) -> Bool[AnyArray, "..."]:
    if user >= grid.shape.deadline_users:
        return np.True_
    index = grid.along(grid.level_axis(user))
    return index < slots_left if grid.by_slack[user] else index > 0


def idle_value_and_savings(
    grid: Grid, system: System, prices: Prices, later: Float[Array, "*sizes batch"]
) -> tuple[Float[Array, "*sizes batch"], list[Float[Array, "..."]]]:
    """The cost to go if no one sends, and by how much picking each user is expected to lower it."""
    first_aoi, dtype = grid.shape.deadline_users, later.dtype

    # Shifts and mixes commute. XLA stores what is shifted, and fuses the mixes after it into the
    # last pass, with a read for each channel state. With many channels, one shift waits until after
    # the mixes, so that they are stored too.
    users = range(grid.shape.users)
    late = [] if grid.channel_count <= _FUSED_CHANNELS else [min(first_aoi, users[-1])]
    early = [user for user in users if user not in late]

    def expected(known_good: int | None, receiver: int | None) -> Array:
        shifted = _after_slot(grid, later, receiver, early)
        return _after_slot(grid, _expect(grid, system, shifted, known_good), receiver, late)

    idle = system.discount * expected(None, None)
    savings = []
    for user in range(grid.shape.users):
        if user < first_aoi:
            at_once = prices.Z[user]
        else:
            next_age = (
                (grid.along(grid.level_axis(user)) + 2).clip(max=system.max_age).astype(dtype)
            )
            age_price = prices.V * system.weight[user - first_aoi]
            idle, at_once = idle + age_price * next_age, age_price * (next_age - 1)
        afterwards = expected(user, None) - expected(user, user)
        savings.append(_success(grid, system, user) * (at_once + system.discount * afterwards))
    return idle, savings


def backup(
    grid: Grid,
    system: System,
    prices: Prices,
    later: Float[Array, "*sizes batch"],
    slots_left: Int[Array, ""],
    margin: Float[Array, " batch"],
) -> tuple[Float[Array, "*sizes batch"], Int8[Array, "*sizes batch"]]:
    """The optimal cost to go and the pick. A later user must win by `margin` to be picked."""
    idle, savings = idle_value_and_savings(grid, system, prices, later)
    savings = [
        jnp.where(can_pick(grid, user, slots_left), saving, -jnp.inf)
        for user, saving in enumerate(savings)
    ]
    best = functools.reduce(jnp.maximum, savings)
    action = jnp.full(later.shape, grid.shape.users - 1, jnp.int8)
    for user in reversed(range(grid.shape.users - 1)):
        action = jnp.where(savings[user] >= best - margin, jnp.int8(user), action)
    if grid.shape.aoi_users == 0:
        action = jnp.where(best == -jnp.inf, jnp.int8(grid.shape.users), action)
        best = jnp.where(best == -jnp.inf, 0, best)
    return idle - best, action
