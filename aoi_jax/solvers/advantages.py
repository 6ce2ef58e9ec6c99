"""The expectation in a Bellman backup, and from it each action's advantage over idling.

Given the action, all sources and channels evolve independently. So the expectation of the next
values J' can be taken one part at a time: each source looks J' up along its own axes, and each
channel averages over its own. No matrix from states to states is built.

`_for_any_actions` works for every system. `_for_one_transmission` is a shortcut for the usual case,
which solves the paper's frame in 14 us in place of 18 in the compiled kernel, and in 140 us in
place of 185 on XLA. The two differ by rounding.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from aoi_jax.model import transitions
from aoi_jax.model.action_space import Action, list_actions
from aoi_jax.model.link import Link
from aoi_jax.model.source import Source
from aoi_jax.model.system import System
from aoi_jax.model.transitions import GridAxes
from aoi_jax.solvers.grid import Grid

# Up to this many joint states of the channels, averaging over them is best left to a single pass.
_MAX_FUSED_CHANNEL_STATES = 4


class SlotRewards(NamedTuple):
    """By how much a user lowers the current slot's cost, as lists of terms to be added.

    It earns `attempt` by transmitting, and `delivery` on top of that if the transmission succeeds.
    """

    attempt: list[Array]
    delivery: list[Array]


def idle_expectation_and_advantages(
    grid: Grid, system: System, rewards: Sequence[SlotRewards], next_values: Array, slots_left: Any
) -> tuple[Array, list[Array]]:
    """E[J'] after an idle slot, and the advantage of each action of `list_actions`.

    `next_values` is J', and `rewards` has an entry for each user.
    """
    if grid.shape.transmissions == 1 and all(group.link.states <= 2 for group in system.groups):
        return _for_one_transmission(grid, system, rewards, next_values, slots_left)
    return _for_any_actions(grid, system, rewards, next_values, slots_left)


def _next_state_probabilities(
    grid: Grid, user: int, link: Link, with_success: bool
) -> dict[int, Array]:
    """The probability of each next state of a user's channel, along the axis of its current state.

    `with_success` asks for the joint probability of that state and a successful transmission. A
    channel without memory has no axis, and all its outcomes count as state 0.
    """
    probabilities: dict[int, Any] = {}
    states = grid.shape.members[user].channel_states
    for number, (succeeds, state) in enumerate(link.outcomes):
        # Users share a list of outcomes, which can have states that this user's channel lacks.
        is_possible = state < states or states == 1
        if is_possible and (succeeds or not with_success):
            probability = link.outcome_distribution.mass[:, number]
            index = state % states
            if index in probabilities:
                probability = probabilities[index] + probability
            probabilities[index] = probability
    return {index: grid.by_channel(user, by_state) for index, by_state in probabilities.items()}


def _average_over_channels(
    grid: Grid, links: Sequence[Link], values: Array, known_states: dict[int, int]
) -> Array:
    """Average over the channels' next states, except those that `known_states` gives by user."""
    axes = {user: grid_axis for user, grid_axis in grid.layout if grid_axis.axis.name == "channel"}
    for user in known_states.keys() & axes.keys():
        values = axes[user].at(values, known_states[user])
    for user, axis in axes.items():
        if user in known_states:
            continue
        # The probabilities sum to 1, so the mean is v_0 + sum_{s > 0} p_s (v_s - v_0).
        at_state_0 = axis.at(values, 0)
        mean = at_state_0
        probabilities = _next_state_probabilities(grid, user, links[user], with_success=False)
        for state, probability in probabilities.items():
            if state > 0:
                mean = mean + probability * (axis.at(values, state) - at_state_0)
        values = mean
    return values


def _for_one_transmission(
    grid: Grid, system: System, rewards: Sequence[SlotRewards], next_values: Array, slots_left: Any
) -> tuple[Array, list[Array]]:
    """With one user to an action, and s running over the next states of that user's channel:

    advantage = attempt + sum_s Pr(success, s) (delivery + discount (unserved(s) - served(s))),

    where `served(s)` and `unserved(s)` are E[J' | s] with and without its delivery.
    """
    sources, links = zip(*system.parts_by_user(), strict=True)
    users = range(len(sources))

    def over_sources(values: Array, some_users: Sequence[int], served_user: int | None) -> Array:
        for user in some_users:
            source: Source = sources[user]
            steps = source.after_delivery() if user == served_user else source.after_no_delivery()
            values = transitions.expectation(steps, values, grid.axes(user), slots_left)
        return values

    # Sources and channels can be taken in any order, so this one is chosen for speed. XLA stores
    # the result of a source's step. It fuses the averages that follow into its
    # last pass, which then reads once for each joint state of the channels. If those are many, one
    # source is left until after the averages, so that they are stored too.
    late_users = []
    if grid.channel_states > _MAX_FUSED_CHANNEL_STATES:
        late_users.append(min(grid.shape.deadline_users, users[-1]))  # the first AoI user, if any
    early_users = [user for user in users if user not in late_users]

    def expectation(known_states: dict[int, int], served_user: int | None) -> Array:
        values = over_sources(next_values, early_users, served_user)
        values = _average_over_channels(grid, links, values, known_states)
        return over_sources(values, late_users, served_user)

    advantages = []
    for user, reward in enumerate(rewards):
        terms = list(reward.attempt)
        successes = _next_state_probabilities(grid, user, links[user], with_success=True)
        for state, probability in successes.items():
            unserved = expectation({user: state}, served_user=None)
            served = expectation({user: state}, served_user=user)
            terms.append(probability * sum(reward.delivery, system.discount * (unserved - served)))
        advantages.append(functools.reduce(jnp.add, terms))
    return expectation({}, served_user=None), advantages


def _weighted_sum(axes: GridAxes, probabilities: dict[int, Array], values: Array) -> Any:
    """Sum `values` over the next states of one user's channel, weighted by `probabilities`."""
    total: Any = 0
    for state, probability in probabilities.items():
        at_state = axes["channel"].at(values, state) if "channel" in axes else values
        total = total + probability * at_state
    return total


def _for_any_actions(
    grid: Grid, system: System, rewards: Sequence[SlotRewards], next_values: Array, slots_left: Any
) -> tuple[Array, list[Array]]:
    """Work out E[J'] under each action, since the effects of several users on it do not add up.

    The expectation is taken over one user after another, both with that user sending and without.
    Actions that begin with the same users share the work for those.
    """
    actions = list_actions(grid.shape)
    prefixes = {action[:size] for action in actions for size in range(len(action) + 1)}
    # The expectation over the users so far, by which of them send.
    expected: dict[Action, Array] = {(): next_values}
    mean_rewards: list[Any] = []
    for user, (source, link) in enumerate(system.parts_by_user()):
        axes = grid.axes(user)
        successes = _next_state_probabilities(grid, user, link, with_success=True)
        for senders, values in list(expected.items()):
            unserved = transitions.expectation(source.after_no_delivery(), values, axes, slots_left)
            probabilities = _next_state_probabilities(grid, user, link, with_success=False)
            expected[senders] = _weighted_sum(axes, probabilities, unserved)
            if (*senders, user) in prefixes:
                served = transitions.expectation(source.after_delivery(), values, axes, slots_left)
                effect_of_sending = _weighted_sum(axes, successes, served - unserved)
                expected[*senders, user] = expected[senders] + effect_of_sending
        success_probability = sum(successes.values())
        reward = rewards[user]
        mean_rewards.append(sum(reward.attempt, success_probability * sum(reward.delivery)))

    advantages = []
    for action in actions:
        future_gain = system.discount * (expected[()] - expected[action])
        advantages.append(sum((mean_rewards[user] for user in action), future_gain))
    return expected[()], advantages
