"""The loss for training: the error in Bellman's equation for the value G of a delivery.

Let `s0` be the next state if nobody is served, and `si` the next state after a delivery to user i,
with the same channel states. Let `U_i(s)` be G_i in the state s, averaged over user i's own
channel, and let `M(s)` be the largest advantage `p G` of any user who can send. Subtracting
Bellman's equation at `si` from that at `s0` gives

    AoI user:       G_i = w_i (A_i' - 1) + U_i(s0) - U_i(si) - M(s0) + M(si)
    deadline user:  G_i = U_i(s0) - M(s0) + M(si), or its price in the frame's last slot.

Here w_i is the user's weight, and A_i' its age in `s0`. No value function of the whole state is
needed. The two next states share their random draws, so most of the channels' noise cancels.

The states come from rollouts of the network's own greedy policy, which this module also advances.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from aoi_jax.model.actions import select_users
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.observation import Observation, observe
from aoi_jax.model.selection import user_indices
from aoi_jax.model.step import Draws, FrameDraws, State, count_down, step, take_users
from aoi_jax.model.system import System
from aoi_jax.policies.learned.network import Network

_MAX_SAMPLED_USERS = 8  # in each state, the loss covers deliveries to this many users
_HUBER_DELTA = 0.3  # the relative error beyond which the loss grows only linearly
_EXPLORATION_PROBABILITY = 0.02  # of picking a random user in a slot
_AGE_DOUBLING_PROBABILITY = 0.002  # in a slot
_MAX_PRICE = 30  # times the scale
_NOBODY = -1  # in place of a user's number

# Each slot of a rollout draws four uniform numbers, or coins. These are their positions.
_SAMPLING_COIN = 0
_EXPLORATION_COIN = 1
_RANDOM_USER_COIN = 2
_RARE_EVENT_COIN = 3  # a value near 0 resets the prices, and one near 1 doubles the ages


class Problem(NamedTuple):
    """What stays fixed during training."""

    system: System
    scale: Float[Array, ""]  # the system's `slot_price`
    steps: Float[Array, ""]  # of the whole training


class Rollout(NamedTuple):
    """The state of one simulation that training learns from.

    Training updates the prices Z/V directly, so the virtual queues in `state` are not used.
    """

    state: State
    price: Float[AnyArray, " deadline"]
    slots_left: Int[AnyArray, ""]

    def seen(self, system: System) -> Observation:
        """Return what the network sees, with the prices as `backlog`."""
        # The network reads neither of these.
        frame = jnp.int32(0)
        coins = jnp.zeros(2)
        return observe(system, self.state.variables, self.price, self.slots_left, frame, coins)


def loss_and_next_rollout(
    network: Network,
    problem: Problem,
    rollout: Rollout,
    price_step: Float[Array, ""],
    key: PRNGKeyArray,
) -> tuple[Float[Array, ""], Rollout]:
    """Return the Bellman error of a few users in a rollout's state, and the rollout a slot later.

    `price_step` is how much a price rises for each packet that its user falls behind. It is 1/V.
    """
    system = problem.system
    shape = system.shape
    seen = rollout.seen(system)
    transition_key, coin_key = jax.random.split(key)
    coins = jax.random.uniform(coin_key, (4,), jnp.float32)
    users = _sample_users(coins[_SAMPLING_COIN], shape.users)
    after_action, after_delivery = _transitions(system, rollout, transition_key)
    # Row k is the state `si` for the k-th of these users, and the last row is `s0`.
    next_seen = jax.vmap(after_delivery)(jnp.append(users, _NOBODY))

    # The right-hand side is held fixed, so no gradient flows through it.
    evaluate = functools.partial(_next_state_terms, problem, lax.stop_gradient(network))
    mean_values, best_advantages = jax.vmap(evaluate)(next_seen)
    turned_good = jnp.append(next_seen.deadline_good[-1], next_seen.aoi_good[-1])
    immediate = jnp.append(rollout.price, system.weight * (next_seen.age[-1] - 1))[users]
    future = mean_values[-1, users] - best_advantages[-1] + best_advantages[:-1]
    deadline_side = jnp.where(seen.slots_left == 1, immediate, future)
    aoi_side = immediate + future - mean_values[jnp.arange(len(users)), users]
    right_side = jnp.where(users < shape.deadline_users, deadline_side, aoi_side)

    # The left-hand side is the network's output for the channel state that was drawn.
    values = network(system, problem.scale, seen, bounded=False)
    all_values = jnp.vstack([values.deadline, values.aoi])
    left_side = all_values[users, turned_good[users].astype(jnp.int32)]
    can_send = jnp.append(seen.queue > 0, jnp.ones(shape.aoi_users, bool))
    # Errors are measured relative to the best advantage, which is what a user competes with.
    error_unit = jnp.maximum(best_advantages[-1], problem.scale / 4)
    losses = optax.huber_loss((left_side - right_side) / error_unit, delta=_HUBER_DELTA)
    loss = (losses * can_send[users]).mean()

    # The rollout follows the epsilon-greedy policy.
    greedy_action = select_users(system, lax.stop_gradient(values).advantages(seen), seen.variables)
    random_user = (coins[_RANDOM_USER_COIN] * shape.users).astype(jnp.int32)
    random_action = can_send & (user_indices(range(shape.users)) == random_user)
    explores = coins[_EXPLORATION_COIN] < _EXPLORATION_PROBABILITY
    next_rollout = after_action(jnp.where(explores, random_action, greedy_action))
    return loss, _update_prices_and_ages(problem, next_rollout, price_step, coins)


def _sample_users(coin: Float[Array, ""], user_count: int) -> Int[Array, " sampled"]:
    """Choose some users by systematic sampling: evenly spaced, from a random offset."""
    sample_size = min(_MAX_SAMPLED_USERS, user_count)
    positions = (coin + jnp.arange(sample_size) / sample_size) * user_count
    return positions.astype(jnp.int32) % user_count


def _transitions(
    system: System, rollout: Rollout, key: PRNGKeyArray
) -> tuple[Callable[[Array], Rollout], Callable[[Array], Observation]]:
    """Draw one slot's randomness, and return two functions that give the next slot under it.

    The first takes an action, whose transmission may fail. The second takes the number of a user
    who gets a delivery whatever its channel does, or `_NOBODY`.
    """
    # The model takes draws of 31 bits. The rows are for the links and for the sources, and the
    # extra column is for the length of the next frame.
    bits = jax.random.bits(key, (2, system.shape.users + 1), jnp.uint32) >> 1
    draws = Draws(*([take_users(group.users, row) for group in system.groups] for row in bits))
    users = user_indices(range(system.shape.users))

    def in_next_slot(state: State) -> Rollout:
        frame_draws = FrameDraws(draws.sources, bits[0, -1])
        state, slots_left = count_down(system, state, rollout.slots_left, frame_draws)
        return Rollout(state, rollout.price, slots_left)

    def after_action(picked: Bool[Array, " users"]) -> Rollout:
        return in_next_slot(step(system, rollout.state, picked, draws))

    def after_delivery(receiver: Int[Array, ""]) -> Observation:
        # The channels change as in an idle slot, and only the models see the delivery.
        idle_state = step(system, rollout.state, jnp.zeros(len(users), bool), draws)
        variables = []
        for group, before, after_idling, draw in zip(
            system.groups, rollout.state.variables, idle_state.variables, draws.sources, strict=True
        ):
            delivered = take_users(group.users, users == receiver)
            after = group.after_slot(before, delivered, delivered, draw)
            variables.append(after | {"channel": after_idling["channel"]})
        return in_next_slot(idle_state._replace(variables=tuple(variables))).seen(system)

    return after_action, after_delivery


def _next_state_terms(
    problem: Problem, network: Network, seen: Observation
) -> tuple[Float[Array, " users"], Float[Array, ""]]:
    """Return a state's `U` for every user, with the deadline users first, and its `M`."""
    values = network(problem.system, problem.scale, seen)
    advantages = values.advantages(seen)
    if_bad, if_good = jnp.vstack([values.deadline, values.aoi]).T
    success = jnp.append(seen.deadline_success, seen.aoi_success)
    mean_values = if_bad + success * (if_good - if_bad)
    best_advantage = jnp.append(advantages.aoi, advantages.deadline * (seen.queue > 0)).max()
    return mean_values, best_advantage


def _update_prices_and_ages(
    problem: Problem, rollout: Rollout, price_step: Float[Array, ""], coins: Float[Array, " 4"]
) -> Rollout:
    """Update the prices after a slot, and now and then jump to a state that is seldom visited."""
    system = problem.system
    state = rollout.state
    # This is the update of the virtual queue Z, divided by V.
    shortfall = system.target / system.mean_length - state.delivered[: system.shape.deadline_users]
    price = jnp.clip(rollout.price + price_step * shortfall, 0, _MAX_PRICE * problem.scale)
    # Real runs start from Z = 0, so the network must learn low prices too. The prices are reset
    # more often in rollouts with a larger step, since those recover sooner.
    resets = coins[_RARE_EVENT_COIN] < (price_step / problem.scale) ** 2 / system.mean_length / 8
    # Doubling all ages shows the network large ages, which a good policy seldom reaches.
    age_factor = jnp.where(coins[_RARE_EVENT_COIN] > 1 - _AGE_DOUBLING_PROBABILITY, 2, 1)
    variables_by_group = []
    for variables in state.variables:
        if "age" in variables:
            ages = jnp.minimum(age_factor * variables["age"], system.max_age)
            variables = variables | {"age": ages}
        variables_by_group.append(variables)
    state = state._replace(variables=tuple(variables_by_group))
    return Rollout(state, jnp.where(resets, 0, price), rollout.slots_left)
