"""The expectation in a Bellman backup, for users with `UserModel`s.

Given the joint action, users evolve independently, so the expectation of the next values J' is
taken over one user after another. For a user in state s who takes action a, it is

    K_missed(s, a) (L_failure J' + (1 - d) L_success J')  +  d K_delivered(s, a) L_success J'.

L sums over the next states of the user's channel, jointly with the link's failure or success. d is
the probability of decoding, and the K are the sparse transition kernels of the user's tables.

A slot is charged the cost of the state in which the next slot starts. So that cost is added to J'.
"""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from aoi_jax.model.action_space import joint_actions
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.link import Link
from aoi_jax.model.mdp.source import Signals
from aoi_jax.model.mdp.tables import ActionTables, SparseKernel, UserTables
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.user_models.tabulated import TabulatedSystem

# A kernel with more outcomes than this is summed in a loop, so that its code stays short.
_MAX_UNROLLED_OUTCOMES = 6

OnGrid = Float[Array, "*sizes batch"]


def on_grid(grid: Grid, user: int, by_state: Any) -> Any:
    """Reshape one user's array over (channels, states), to broadcast against (*sizes, batch)."""
    sizes = [1] * (len(grid.sizes) + 1)
    for name, axis in grid.axes(user).items():
        sizes[axis.position] = len(by_state) if name == "channel" else axis.size
    return by_state.reshape(sizes)


def _mean_after(kernel: SparseKernel, values: Float[Array, "a channels b states c"]) -> Array:
    """Return the mean of `values` after a transition, for each state before it."""

    def term(next_state: AnyArray, probability: AnyArray) -> Array:
        if len(next_state) == 1:  # The model does not read its channel.
            after = jnp.take(values, next_state[0], axis=3, mode="clip")
        else:
            after = jnp.take_along_axis(values, next_state[None, :, None, :, None], 3, mode="clip")
        return after * probability[:, None, :, None]

    by_outcome = [jnp.moveaxis(array, -1, 0) for array in kernel]
    if len(by_outcome[0]) <= _MAX_UNROLLED_OUTCOMES:
        first, *others = map(term, *by_outcome)
        return sum(others, first)
    return lax.scan(lambda total, outcome: (total + term(*outcome), None), 0 * values, by_outcome)[
        0
    ]


def expectation(grid: Grid, user: int, kernel: SparseKernel, values: OnGrid) -> OnGrid:
    """Return the mean of `values` after one user's variables change, for each state before."""
    axes = grid.axes(user)
    variables = [axis for name, axis in axes.items() if name != "channel"]
    if not variables:
        return values
    # A user's variables lie side by side, so they merge into one axis of its states.
    start, stop = variables[0].position, variables[-1].position + 1
    channel_start = channel_stop = start
    if len(kernel.next_state) > 1:
        channel_start, channel_stop = axes["channel"].position, axes["channel"].position + 1
    cuts = [None, channel_start, channel_stop, start, stop, None]
    merged = [math.prod(values.shape[first:last]) for first, last in itertools.pairwise(cuts)]
    return _mean_after(kernel, values.reshape(merged)).reshape(values.shape)


def _over_link(grid: Grid, user: int, link: Link, succeeds: bool, values: Any) -> Any:
    """Sum `values` over the channel's next states, jointly with the link's success or failure."""
    axis = grid.axes(user).get("channel")
    total = 0 * values
    for number, (is_success, state) in enumerate(link.outcomes):
        # Users share a list of outcomes, which can have states that this user's channel lacks.
        if is_success == succeeds and (axis is None or state < axis.size):
            probability = grid.by_channel(user, link.outcome_distribution.mass[:, number])
            total += probability * (values if axis is None else axis.at(values, state))
    return total


def _next_cost(tables: UserTables, slots_left: Any) -> Float[Array, "channels states"]:
    """The next slot's cost, by the state after this one. A frame's start may yet change that."""
    cost = jnp.asarray(tables.cost)
    at_frame_start = _mean_after(tables.frame_start, cost[None, :, None, :, None])
    return jnp.where(slots_left == 1, at_frame_start.reshape(cost.shape), cost)


def _priced_signals(
    grid: Grid, user: int, link: Link, action: ActionTables, weights: Signals
) -> Float[Array, "..."]:
    """What an action's mean energy, deliveries and drops add to the slot's cost."""

    def laid_out(table: AnyArray) -> AnyArray:
        return on_grid(grid, user, table)

    success = _over_link(grid, user, link, True, jnp.ones((1,) * (len(grid.sizes) + 1)))
    success = success * laid_out(action.success)
    drops = (1 - success) * laid_out(action.drops_if_not_delivered)
    drops += success * laid_out(action.drops_if_delivered)
    return (
        weights.energy[user] * laid_out(action.energy)
        + weights.deliveries[user] * success * laid_out(action.deliveries)
        + weights.drops[user] * drops
    )


def idle_value_and_advantages(
    grid: Grid, system: TabulatedSystem, weights: Signals, next_values: OnGrid, slots_left: Any
) -> tuple[Array, list[Array]]:
    """Q(x, idle), and the advantage of each joint action, whether it is allowed or not.

    `weights` has the weight of each signal, by user and batch. Joint actions that begin with the
    same users' actions share the work for those.
    """
    *actions, idle = map(tuple, joint_actions(grid.shape).tolist())
    prefixes = {action[:size] for action in [*actions, idle] for size in range(len(action) + 1)}
    values = system.discount * next_values
    for user, tables in enumerate(system.tables):
        values += weights.cost[user] * on_grid(grid, user, _next_cost(tables, slots_left))

    # The expectation over the users so far, by their actions.
    expected: dict[tuple[int, ...], Array] = {(): values}
    signals = []  # by user and action
    for user, (_, link) in enumerate(system.parts_by_user()):
        user_actions = system.tables[user].actions
        signals.append([_priced_signals(grid, user, link, a, weights) for a in user_actions])
        earlier, expected = expected, {}
        for prefix, values in earlier.items():
            failure, success = (_over_link(grid, user, link, end, values) for end in (False, True))
            for number, action in enumerate(user_actions):
                if (*prefix, number) in prefixes:
                    expected[*prefix, number] = (
                        _after_sending(grid, user, action, failure, success)
                        if number
                        else expectation(grid, user, action.if_not_delivered, failure + success)
                    )

    advantages = []
    for joint in actions:
        savings = (signals[user][0] - signals[user][a] for user, a in enumerate(joint) if a)
        advantages.append(sum(savings, expected[idle] - expected[joint]))
    return sum((by_action[0] for by_action in signals), expected[idle]), advantages


def _after_sending(
    grid: Grid, user: int, action: ActionTables, failure: OnGrid, success: OnGrid
) -> OnGrid:
    """The equation at the top, where `failure` and `success` are the two L J'."""
    decoding = on_grid(grid, user, action.success)
    return (
        expectation(grid, user, action.if_not_delivered, failure)
        + (1 - decoding) * expectation(grid, user, action.if_not_delivered, success)
        + decoding * expectation(grid, user, action.if_delivered, success)
    )


def allowed_actions(grid: Grid, system: TabulatedSystem) -> list[Bool[AnyArray, "..."]]:
    """For each joint action and then for idling, a mask of the states in which it is allowed."""
    masks = []
    for joint in joint_actions(grid.shape):
        mask: Any = np.True_
        for user in np.flatnonzero(joint).tolist():
            mask = mask & on_grid(grid, user, system.tables[user].actions[joint[user]].allowed)
        masks.append(mask)
    return masks


def before_frame(grid: Grid, system: TabulatedSystem, values: OnGrid) -> OnGrid:
    """Average the values in a frame's first slot over what its start does to each user."""
    for user, tables in enumerate(system.tables):
        values = expectation(grid, user, tables.frame_start, values)
    return values
