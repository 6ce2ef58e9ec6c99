"""The Bellman backup: one step of dynamic programming, for all states of the grid at once.

With J' the cost to go after a slot, the cost to go before it is

    J(x) = min_a Q(x, a),    Q(x, a) = E[ c(x, a, x') + discount J'(x') ],

where a runs over the actions allowed in state x, x' is the next state, and `Prices` defines the
slot's cost c. The code works with the value of idling, Q(x, idle), and each action's *advantage*
over that, Q(x, idle) - Q(x, a). So J is the idle value less the largest advantage.

This module works out the slot's cost and takes the minimum, and `advantages.py` takes the
expectation of J'. Arrays end with a batch axis, and a system's parameters may end with it too.
`user_models/backup.py` does both jobs for a system of user models, which must come with its tables.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int8

from aoi_jax.model import transitions
from aoi_jax.model.action_space import action_matrix, allowed_actions
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.shape import Shape
from aoi_jax.model.signals import priced_weights
from aoi_jax.model.source import Source
from aoi_jax.model.system import System
from aoi_jax.solvers.advantages import SlotRewards, idle_expectation_and_advantages
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.user_models import backup as models
from aoi_jax.solvers.user_models.tabulated import TabulatedSystem

# Two actions tie if their costs differ by less than this share of a frame's largest possible cost.
TIE_TOLERANCE = 1e-13


class Prices(NamedTuple):
    """The weights in a slot's cost: V, and for each constraint the length Z of its virtual queue.

    A slot costs V times the AoI users' cost after it, less Z times each usage that has a lower
    bound (a target), plus Z times each usage that has an upper bound (a budget). With V = 1, the Z
    are Lagrange multipliers.
    """

    V: Float[AnyArray, " batch"]
    backlog: Float[AnyArray, "constraints batch"]


def tie_margin(system: System, prices: Prices) -> Float[AnyArray, " batch"]:
    """How close the costs of two actions must be to count as a tie.

    A non-linear cost of age is left out, and so is a user model's. In most states it can be far
    below its largest value, so `backup` adds a margin for it state by state.
    """
    if system.shape.has_models:
        return TIE_TOLERANCE * system.shape.frame_length * prices.backlog.sum(axis=0)
    largest_age_cost = prices.V * system.largest_cost * system.shape.linear_costs
    largest_slot_cost = largest_age_cost + prices.backlog.sum(axis=0)
    return TIE_TOLERANCE * system.shape.frame_length * largest_slot_cost


def can_send_on_grid(grid: Grid, system: System, slots_left: Any) -> list[Bool[AnyArray, "..."]]:
    """For each user, the states in which it has something to send."""
    return [
        source.can_send(grid.variables(user, slots_left))
        for user, (source, _) in enumerate(system.parts_by_user())
    ]


def _slot_costs_and_rewards(
    grid: Grid, prices: Prices, sources: Sequence[Source], slots_left: Any
) -> tuple[list[Array], list[SlotRewards]]:
    """Each AoI user's cost in an idle slot, and what each user gains by sending."""
    idle_costs = []
    rewards = [SlotRewards(attempt=[], delivery=[]) for _ in sources]
    for user, source in enumerate(sources):
        if source.weight is None:  # a deadline user has no age
            continue
        axes = grid.axes(user)
        cost = source.cost(grid.variables(user, slots_left)["age"].astype(prices.V.dtype))
        cost = jnp.reshape(cost, (1,) * (len(grid.sizes) + 1 - cost.ndim) + cost.shape)
        unserved = transitions.expectation(source.after_no_delivery(), cost, axes, slots_left)
        served = transitions.expectation(source.after_delivery(), cost, axes, slots_left)
        idle_costs.append(prices.V * source.weight * unserved)
        rewards[user].delivery.append(prices.V * source.weight * (unserved - served))
    shape = grid.shape
    for backlog, sign, usage in zip(prices.backlog, shape.signs, shape.constraints, strict=True):
        if usage.attempt:
            rewards[usage.user].attempt.append(sign * usage.attempt * backlog)
        if usage.delivery:
            rewards[usage.user].delivery.append(sign * usage.delivery * backlog)
    return idle_costs, rewards


def idle_value_and_advantages(
    grid: Grid,
    system: System,
    prices: Prices,
    next_values: Float[Array, "*sizes batch"],
    slots_left: Any,
) -> tuple[Float[Array, "..."], list[Float[Array, "..."]]]:
    """Q(x, idle), and the advantage of each action of `list_actions`, whether it is allowed or not.

    `next_values` is J', and `slots_left` counts the current slot. The results broadcast against J'.
    """
    if isinstance(system, TabulatedSystem):
        weights = priced_weights(system, prices.V, prices.backlog)
        return models.idle_value_and_advantages(grid, system, weights, next_values, slots_left)
    sources = [source for source, _ in system.parts_by_user()]
    idle_costs, rewards = _slot_costs_and_rewards(grid, prices, sources, slots_left)
    after_idling, advantages = idle_expectation_and_advantages(
        grid, system, rewards, next_values, slots_left
    )
    return sum(idle_costs, system.discount * after_idling), advantages


def _tie_order(shape: Shape, action_count: int) -> list[int]:
    """The actions in the order in which they win ties: first those that charge fewest budgets."""
    budgets_charged = (action_matrix(shape) & shape.may_be_skipped).sum(axis=1)
    return np.argsort(budgets_charged[:action_count], kind="stable").tolist()


def backup(
    grid: Grid,
    system: System,
    prices: Prices,
    next_values: Float[Array, "*sizes batch"],
    slots_left: Any,
    margin: Float[Array, " #batch"] | None,
) -> tuple[Float[Array, "*sizes batch"], Int8[Array, "*sizes batch"]]:
    """The optimal cost to go J and an optimal action, in every state.

    An action is a position in `list_actions`, and the number after the last stands for idling.
    Actions within `margin` of the best are tied with it. With None, only equal ones are.
    """
    idle_value, advantages = idle_value_and_advantages(
        grid, system, prices, next_values, slots_left
    )
    if isinstance(system, TabulatedSystem):
        allowed = models.allowed_actions(grid, system)
    else:
        allowed = allowed_actions(grid.shape, can_send_on_grid(grid, system, slots_left))
    # Idling comes last, with an advantage of 0. It is left out if no state allows it.
    with_idling: list[Any] = [*advantages, 0]
    advantages = [
        jnp.where(is_allowed, advantage, -jnp.inf)
        for is_allowed, advantage in zip(allowed, with_idling, strict=True)
        if is_allowed is not None
    ]
    best = functools.reduce(jnp.maximum, advantages)

    tie_threshold = best
    if margin is not None:
        tie_threshold = best - margin
        if not grid.shape.linear_costs:
            tie_threshold -= TIE_TOLERANCE * jnp.abs(idle_value)
    *preferred, last_resort = _tie_order(grid.shape, len(advantages))
    actions = jnp.full(next_values.shape, last_resort, jnp.int8)
    for action in reversed(preferred):
        actions = jnp.where(advantages[action] >= tie_threshold, jnp.int8(action), actions)
    return jnp.broadcast_to(idle_value - best, next_values.shape), actions
