"""The expectation in a Bellman backup, and from it each action's advantage over idling.

Given the joint action, users evolve independently. So the expectation of the next values J' can be
taken one part at a time: each user looks J' up along its own axes, and each channel averages over
its own. No matrix from states to states is built.

`_for_any_actions` works for every system. `_for_one_transmission` is a shortcut for the usual case,
which is about a quarter quicker. The two differ by rounding.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from aoi_jax.model.action_space import joint_actions
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.link import Link
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.joint_mdp import JointMdp, Move, StateLookup, Transition, UserMdp

OnGrid = Float[Array, "..."]  # It broadcasts against (*sizes, batch).
# For each user and each of its ways to send: what that saves in this slot, as terms to be added.
Savings = Sequence[Sequence[list[Array]]]

# Up to this many joint states of the channels, averaging over them is best left to a single pass.
_MAX_FUSED_CHANNEL_STATES = 4


def idle_expectation_and_advantages(
    grid: Grid, mdp: JointMdp, savings: Savings, next_values: Array
) -> tuple[Array, list[Array]]:
    """E[J'] after an idle slot, and the advantage of each other joint action."""
    members = zip(grid.shape.members, mdp.users, strict=True)
    is_usual = grid.shape.transmissions == 1 and all(
        user.link.states <= 2 and member.structure.is_simple for member, user in members
    )
    method = _for_one_transmission if is_usual else _for_any_actions
    return method(grid, mdp, savings, next_values)


def after_transition(grid: Grid, user: int, transition: Transition, values: OnGrid) -> OnGrid:
    """Return the mean of `values` after one user's variables change, for each state before.

    An axis may have length 1, in `values` or in the result, if the array does not depend on it.
    """
    if isinstance(transition, StateLookup):
        return _after_state_lookup(grid, user, transition, values)
    terms = []
    for move in transition:
        moved = _after_move(grid, user, move, values)
        probability = move.probability
        terms.append(moved if probability is None else grid.lay_out(user, probability) * moved)
    return functools.reduce(jnp.add, terms)


def _after_move(grid: Grid, user: int, move: Move, values: OnGrid) -> OnGrid:
    axes = grid.axes(user)
    for variable, kind, amount in move.steps:
        axis = axes[variable]
        if values.shape[axis.position] == 1:
            continue
        if kind == "fixed":
            values = axis.at(values, amount)
        elif kind == "lookup":
            index = grid.lay_out(user, move.lookups[variable])
            values = jnp.take_along_axis(values, index, axis.position, mode="clip")
        # The spare slots fall by 1 because a slot passes, and rise by 1 if a packet leaves.
        elif shift := -1 - amount if axis.by_spare_slots else amount:
            values = axis.shifted(values, shift)
    return values


def _after_state_lookup(grid: Grid, user: int, lookup: StateLookup, values: OnGrid) -> OnGrid:
    axes = grid.axes(user)
    variables = [axis for name, axis in axes.items() if name != "channel"]
    reads_channel = lookup.next_state.shape[1] > 1
    sizes = list(values.shape)
    for axis in axes.values() if reads_channel else variables:
        sizes[axis.position] = axis.size

    # A user's variables lie side by side, so they merge into one axis of its states.
    start, stop = variables[0].position, variables[-1].position + 1
    channel_start = channel_stop = start
    if reads_channel:
        channel_start, channel_stop = axes["channel"].position, axes["channel"].position + 1
    cuts = [None, channel_start, channel_stop, start, stop, None]
    merged_sizes = [math.prod(sizes[first:last]) for first, last in itertools.pairwise(cuts)]
    merged = jnp.broadcast_to(values, sizes).reshape(merged_sizes)

    def add_outcome(total: Array, outcome: StateLookup) -> tuple[Array, None]:
        next_state, probability = outcome
        if reads_channel:
            after = jnp.take_along_axis(merged, next_state[None, :, None, :, None], 3, mode="clip")
        else:
            after = jnp.take(merged, next_state[0], axis=3, mode="clip")
        return total + after * probability[:, None, :, None], None

    return lax.scan(add_outcome, jnp.zeros_like(merged), lookup)[0].reshape(sizes)


def _next_state_probabilities(
    grid: Grid, user: int, link: Link, with_success: bool
) -> dict[int, AnyArray]:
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


def _over_link(grid: Grid, user: int, link: Link, values: OnGrid, with_success: bool) -> OnGrid:
    """Average over the next states of one user's channel, or sum them jointly with a success."""
    axis = grid.axes(user).get("channel")
    if not with_success and (axis is None or values.shape[axis.position] == 1):
        return values
    probabilities = _next_state_probabilities(grid, user, link, with_success)
    at = {state: values if axis is None else axis.at(values, state) for state in probabilities}
    if with_success:
        terms = [probability * at[state] for state, probability in probabilities.items()]
        return functools.reduce(jnp.add, terms or [0 * values])
    # The probabilities sum to 1, so the mean is v_0 + sum_{s > 0} p_s (v_s - v_0).
    return sum((probabilities[state] * (at[state] - at[0]) for state in at if state), at[0])


def _for_one_transmission(
    grid: Grid, mdp: JointMdp, savings: Savings, next_values: Array
) -> tuple[Array, list[Array]]:
    """With one user to an action, and s running over the next states of that user's channel:

    advantage = savings + discount sum_s Pr(success, s) (unserved(s) - served(s)),

    where `served(s)` and `unserved(s)` are E[J' | s] with and without its delivery.
    """
    users = range(len(mdp.users))

    def over_variables(values: Array, some_users: Sequence[int], served_user: int | None) -> Array:
        for user in some_users:
            own = mdp.users[user]
            transition = own.ways[0].if_delivered if user == served_user else own.if_idle
            values = after_transition(grid, user, transition, values)
        return values

    # Variables and channels can be taken in any order, so this one is chosen for speed. XLA stores
    # the result of a user's step. It fuses the averages that follow into its last pass, which then
    # reads once for each joint state of the channels. If those are many, one user is left until
    # after the averages, so that they are stored too.
    late_users = []
    if grid.channel_states > _MAX_FUSED_CHANNEL_STATES:
        late_users.append(min(grid.shape.deadline_users, users[-1]))  # the first AoI user, if any
    early_users = [user for user in users if user not in late_users]

    def expectation(sender: int | None, state: int, served_user: int | None) -> Array:
        values = over_variables(next_values, early_users, served_user)
        if sender is not None and (axis := grid.axes(sender).get("channel")):
            values = axis.at(values, state)
        for user in users:
            if user != sender:
                values = _over_link(grid, user, mdp.users[user].link, values, with_success=False)
        return over_variables(values, late_users, served_user)

    advantages = []
    for user, (saving,) in enumerate(savings):
        terms = list(saving)
        successes = _next_state_probabilities(grid, user, mdp.users[user].link, with_success=True)
        for state, probability in successes.items():
            gain = expectation(user, state, None) - expectation(user, state, user)
            terms.append(mdp.discount * probability * gain)
        advantages.append(sum(terms[1:], terms[0]) if terms else jnp.zeros(()))
    return expectation(None, 0, None), advantages


def _after_own_actions(
    grid: Grid, user: int, own: UserMdp, values: OnGrid, actions: Sequence[int]
) -> list[OnGrid]:
    """Return the mean of `values` over one user's variables and link, for some of its actions."""
    reads_channel = grid.shape.members[user].facts.reads_channel
    moved: dict[int, OnGrid] = {}

    def mean(transition: Transition, with_success: bool) -> OnGrid:
        if reads_channel:  # It reads the present state, so the next must be summed out first.
            over_link = _over_link(grid, user, own.link, values, with_success)
            return after_transition(grid, user, transition, over_link)
        if id(transition) not in moved:
            moved[id(transition)] = after_transition(grid, user, transition, values)
        return _over_link(grid, user, own.link, moved[id(transition)], with_success)

    idling = mean(own.if_idle, with_success=False)

    def sending(action: int) -> OnGrid:
        way = own.ways[action - 1]
        if_missed = own.if_idle if way.if_missed is None else way.if_missed
        change = mean(way.if_delivered, with_success=True) - mean(if_missed, with_success=True)
        if way.decoding is not None:
            change *= grid.lay_out(user, way.decoding)
        return change + (idling if way.if_missed is None else mean(if_missed, with_success=False))

    return [sending(action) if action else idling for action in actions]


def _for_any_actions(
    grid: Grid, mdp: JointMdp, savings: Savings, next_values: Array
) -> tuple[Array, list[Array]]:
    """Work out E[J'] under each action, since the effects of several users on it do not add up.

    The expectation is taken over one user after another. Joint actions that begin with the same
    users' actions share the work for those.
    """
    *actions, idle = map(tuple, joint_actions(grid.shape).tolist())
    prefixes = {action[:size] for action in [*actions, idle] for size in range(len(action) + 1)}

    # The expectation over the users so far, by their actions.
    expected: dict[tuple[int, ...], Array] = {(): next_values}
    for user, own in enumerate(mdp.users):
        earlier, expected = expected, {}
        for prefix, values in earlier.items():
            needed = [a for a in range(1 + len(own.ways)) if (*prefix, a) in prefixes]
            means = _after_own_actions(grid, user, own, values, needed)
            expected |= {(*prefix, a): mean for a, mean in zip(needed, means, strict=True)}

    advantages = []
    for joint in actions:
        terms = (term for user, a in enumerate(joint) if a for term in savings[user][a - 1])
        advantages.append(sum(terms, mdp.discount * (expected[idle] - expected[joint])))
    return expected[idle], advantages
