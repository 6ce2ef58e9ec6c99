"""Fitted value iteration on the worth of a delivery, along batched rollouts of the greedy policy.

Let `s0` be the next state if no one is served, and `si` the one after a delivery to user i, with
the same channels. With `U` the worth averaged over the user's own channel, and `M` the best
expected saving in a state, Bellman's equation for the difference between the two is

    AoI user:       G_i = w_i (A_i' - 1) + U_i(s0) - U_i(si) - M(s0) + M(si)
    deadline user:  G_i = U_i(s0) - M(s0) + M(si), or the price in the frame's last slot.

No value function is needed, and the luck of the channels cancels between the two branches.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from aoi_jax.compiler.runtime import tuned_jit
from aoi_jax.model.actions import select_users, user_indices
from aoi_jax.model.observation import Observation, observe
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.step import Draws, FrameDraws, State, count_down, first_state, step, take_users
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies.learned.network import Network, slot_price

_USERS_IN_A_BATCH = 1024
_BRANCHES = 8  # deliveries imagined in each state
_STEPS_AT_ONCE = 50
_LEARNING_RATE = 7e-3
_EXPLORATION = 0.02
_AGE_JUMPS = 0.002
_RESTING_BACKLOGS = (2, 150)  # rollouts differ in V, so that one network serves every V


class _Problem(NamedTuple):
    system: System
    scale: Float[Array, ""]
    steps: Float[Array, ""]


class _Rollout(NamedTuple):
    """Training steers the price Z/V itself, so the state's virtual queues are not used."""

    state: State
    price: Float[AnyArray, " deadline"]
    slots_left: Int[AnyArray, ""]

    def seen(self, system: System) -> Observation:
        unused = jnp.int32(0), jnp.zeros(2)
        return observe(system, self.state.variables, self.price, self.slots_left, *unused)


class _Progress(NamedTuple):
    network: Network
    optimizer: optax.OptState
    rollouts: _Rollout
    step: Int[Array, ""]


def _outlook(
    problem: _Problem, network: Network, now: Observation
) -> tuple[Float[Array, " users"], Float[Array, ""]]:
    """`U` for every user in pick order, and `M`."""
    worth = network(problem.system, problem.scale, now)
    (aoi, deadline), (bad, good) = worth.savings(now), jnp.vstack([worth.deadline, worth.aoi]).T
    success = jnp.append(now.deadline_success, now.aoi_success)
    return bad + success * (good - bad), jnp.append(aoi, deadline * (now.queue > 0)).max()


def _moves(
    system: System, rollout: _Rollout, key: PRNGKeyArray
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Two moves under one draw: `play` a pick, or `imagine` a sure delivery to a user."""
    bits = jax.random.bits(key, (2, system.shape.users + 1), jnp.uint32) >> 1
    draws = Draws(*([take_users(group.users, row) for group in system.groups] for row in bits))
    users = user_indices(range(system.shape.users))

    def next_slot(state: State) -> _Rollout:
        for_frame = FrameDraws(draws.sources, bits[0, -1])
        state, slots_left = count_down(system, state, rollout.slots_left, for_frame)
        return _Rollout(state, rollout.price, slots_left)

    def play(picked: Bool[Array, " users"]) -> _Rollout:
        return next_slot(step(system, rollout.state, picked, draws))

    def imagine(receiver: Int[Array, ""]) -> Observation:
        idle, variables = step(system, rollout.state, jnp.zeros(len(users), bool), draws), []
        for group, before, after, draw in zip(
            system.groups, rollout.state.variables, idle.variables, draws.sources, strict=True
        ):
            served = take_users(group.users, users == receiver)
            axes = system.shape.stacked_axes(group.users)
            moved = group.source.advance(before, axes, served, draw)
            variables.append(moved | {"channel": after["channel"]})
        return next_slot(idle._replace(variables=tuple(variables))).seen(system)

    return play, imagine


def _loss_and_move(
    network: Network,
    problem: _Problem,
    rollout: _Rollout,
    price_step: Float[Array, ""],
    key: PRNGKeyArray,
) -> tuple[Float[Array, ""], _Rollout]:
    """One rollout's Bellman error for a few of its users, and where the rollout goes next."""
    system, shape, now = problem.system, problem.system.shape, rollout.seen(problem.system)
    move_key, choice_key = jax.random.split(key)
    coins, branches = jax.random.uniform(choice_key, (4,), jnp.float32), min(_BRANCHES, shape.users)
    spread = (coins[0] + jnp.arange(branches) / branches) * shape.users
    users = spread.astype(jnp.int32) % shape.users
    play, imagine = _moves(system, rollout, move_key)
    imagined = jax.vmap(imagine)(jnp.append(users, -1))  # the last has no delivery
    outlook = functools.partial(_outlook, problem, lax.stop_gradient(network))
    averaged, best = jax.vmap(outlook)(imagined)

    turned_good = jnp.append(imagined.deadline_good[-1], imagined.aoi_good[-1])
    at_once = jnp.append(rollout.price, system.weight * (imagined.age[-1] - 1))[users]
    common = averaged[-1, users] - best[-1] + best[:-1]
    for_packet = jnp.where(now.slots_left == 1, at_once, common)
    for_update = at_once + common - averaged[jnp.arange(branches), users]
    wanted = jnp.where(users < shape.deadline_users, for_packet, for_update)

    worth = network(system, problem.scale, now, bounded=False)
    estimate = jnp.vstack([worth.deadline, worth.aoi])[users, turned_good[users].astype(jnp.int32)]
    can_send = jnp.append(now.queue > 0, jnp.ones(shape.aoi_users, bool))
    size = jnp.maximum(best[-1], problem.scale / 4)
    loss = (optax.huber_loss((estimate - wanted) / size, delta=0.3) * can_send[users]).mean()

    greedy = select_users(system, lax.stop_gradient(worth).savings(now), now.variables)
    anyone = (coins[2] * shape.users).astype(jnp.int32)
    explored = can_send & (user_indices(range(shape.users)) == anyone)
    moved = play(jnp.where(coins[1] < _EXPLORATION, explored, greedy))
    shortfall = system.target / system.mean_length - moved.state.delivered[: shape.deadline_users]
    price = jnp.clip(rollout.price + price_step * shortfall, 0, 30 * problem.scale)
    # Runs start from Z = 0, so rollouts that recover quickly start over now and then.
    restart = coins[3] < (price_step / problem.scale) ** 2 / system.mean_length / 8
    # Now and then all ages double, to show the network old ages that a good policy seldom reaches.
    factor = jnp.where(coins[3] > 1 - _AGE_JUMPS, 2, 1)
    variables = tuple(
        own | {"age": jnp.minimum(factor * own["age"], system.max_age)} if "age" in own else own
        for own in moved.state.variables
    )
    state = moved.state._replace(variables=variables)
    return loss, _Rollout(state, jnp.where(restart, 0, price), moved.slots_left)


def _optimizer(steps: Float[Array, ""]) -> optax.GradientTransformation:
    def rate(step: Int[Array, ""]) -> Float[Array, ""]:
        return _LEARNING_RATE * jnp.minimum(step / 100, 1 - step / steps)

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))


def _train_some(
    problem: _Problem, progress: _Progress, key: PRNGKeyArray, stop: Int[Array, ""]
) -> _Progress:
    count = len(progress.rollouts.price)
    resting = np.geomspace(*_RESTING_BACKLOGS, count, dtype=np.float32)

    def train_step(progress: _Progress) -> _Progress:
        # Prices move fast at first, to find their level.
        price_steps = problem.scale / jnp.minimum(resting, 2 + 300 * progress.step / problem.steps)
        keys = jax.random.split(jax.random.fold_in(key, progress.step), count)

        def mean_loss(network: Network) -> tuple[Float[Array, ""], _Rollout]:
            batched = jax.vmap(functools.partial(_loss_and_move, network, problem))
            losses, moved = batched(progress.rollouts, price_steps, keys)
            return losses.mean(), moved

        gradient, rollouts = jax.grad(mean_loss, has_aux=True)(progress.network)
        updates, optimizer = _optimizer(problem.steps).update(gradient, progress.optimizer)
        network = optax.apply_updates(progress.network, updates)
        return _Progress(network, optimizer, rollouts, progress.step + 1)

    return lax.while_loop(lambda progress: progress.step < stop, train_step, progress)


train_some = tuned_jit(_train_some)


def start_training(
    system: System, width: int, steps: int, key: PRNGKeyArray
) -> tuple[_Problem, _Progress]:
    shape, scale, network = system.shape, slot_price(system), Network(width, key)
    count = int(np.clip(_USERS_IN_A_BATCH // shape.users, 16, 256))
    problem = _Problem(as_float32(system), jnp.asarray(scale), jnp.float32(steps))
    price = np.full((count, shape.deadline_users), scale)
    lucky = [np.zeros((count, len(group.users)), np.uint32) for group in system.groups]
    state = first_state(system, Draws(lucky, lucky), np.float32)
    order = np.random.default_rng(0).permutation(count)
    slots_left = 1 + order.astype(np.int32) % shape.frame_length
    rollouts = jax.device_put(_Rollout(state, price, slots_left))
    optimizer = _optimizer(problem.steps).init(network)
    return problem, _Progress(network, optimizer, rollouts, jnp.int32(0))


def train(
    system: System, width: int, steps: int, seed: int, report: Callable[[float], None]
) -> Network:
    """The draws come from another branch of the seed than any replica's."""
    with jax.enable_x64(False), jax.threefry_partitionable(True):
        words = jnp.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)
        root = jax.random.wrap_key_data(words, impl="threefry2x32")
        start_key, key = jax.random.split(jax.random.fold_in(root, 2**31 - 1))
        problem, progress = start_training(system, width, steps, start_key)
        for start in range(0, steps, _STEPS_AT_ONCE):
            stop = min(start + _STEPS_AT_ONCE, steps)
            progress = jax.block_until_ready(train_some(problem, progress, key, np.int32(stop)))
            report((stop - start) / steps)
    return progress.network
