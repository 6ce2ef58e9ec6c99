"""Fitted value iteration on the worth of a delivery, along batched rollouts of the greedy policy.

Let `s0` be the next state if no one is served, and `si` the one after a delivery to user i, with
the same channels. With `U` the worth averaged over the user's own channel, and `M` the best
expected saving in a state, Bellman's equation for the difference between the two is

    AoI user:       G_i = w_i (A_i' - 1) + U_i(s0) - U_i(si) - M(s0) + M(si)
    deadline user:  G_i = U_i(s0) - M(s0) + M(si), or the price in the frame's last slot.

No value function is needed, and the luck of the channels cancels between the two branches.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from aoi_jax.model import dynamics
from aoi_jax.model.dynamics import Draws, Priorities, Rules, State
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies._network import Network, Situation, Worth, slot_price
from aoi_jax.runtime import kernel

_USERS_IN_A_BATCH = 1024
_BRANCHES = 8  # deliveries imagined in each state
_STEPS_AT_ONCE = 50
_LEARNING_RATE = 7e-3
_EXPLORATION = 0.02
_AGE_JUMPS = 0.002
_RESTING_BACKLOGS = (2, 150)  # rollouts differ in V, so that one network serves every V


class _Problem(NamedTuple):
    system: System
    rules: Rules
    scale: Float[Array, ""]
    steps: Float[Array, ""]


class _Progress(NamedTuple):
    network: Network
    optimizer: optax.OptState
    situations: Situation
    step: Int[Array, ""]


def _savings(system: System, now: Situation, worth: Worth) -> Priorities:
    aoi, deadline = (
        system.aoi_channels.success(now.aoi_good),
        system.deadline_channels.success(now.deadline_good),
    )
    return Priorities(aoi * worth.aoi[:, 1], deadline * worth.deadline[:, 1] * (now.queue > 0))


def _outlook(
    problem: _Problem, network: Network, now: Situation
) -> tuple[Float[Array, " users"], Float[Array, ""]]:
    """`U` for every user in pick order, and `M`."""
    system = problem.system
    worth = network(system, problem.scale, now)
    success = jnp.append(
        system.deadline_channels.success(now.deadline_good),
        system.aoi_channels.success(now.aoi_good),
    )
    bad, good = jnp.vstack([worth.deadline, worth.aoi]).T
    return bad + success * (good - bad), jnp.concatenate(_savings(system, now, worth)).max()


def _successors(
    problem: _Problem, now: Situation, key: PRNGKeyArray
) -> Callable[[Int[Array, ""]], Situation]:
    """The next situation for each receiver, all with one draw of the channels and arrivals."""
    shape, rules = problem.system.shape, problem.rules
    bits = jax.random.bits(key, (shape.users + shape.deadline_users + 1,), jnp.uint32) >> 1
    aoi, deadline, packets, length = jnp.split(bits, [shape.aoi_users, shape.users, len(bits) - 1])
    state = State(now.age, now.queue, now.price, now.aoi_good, now.deadline_good)
    stepped, ends = (
        dynamics.step_channels(state, dynamics.luck_of(shape, rules, Draws(aoi, deadline))),
        now.slots_left == 1,
    )

    def after(receiver: Int[Array, ""]) -> Situation:
        served = dynamics.serve(shape, rules, stepped, receiver)
        queue = jnp.where(
            ends, dynamics.sample(rules.packets, packets), jnp.maximum(served.queue, 0)
        )
        slots_left = jnp.where(ends, dynamics.sample(rules.length, length[0]), now.slots_left - 1)
        return Situation(
            served.age, queue, now.price, served.aoi_good, served.deadline_good, slots_left
        )

    return after


def _loss_and_move(
    network: Network,
    problem: _Problem,
    now: Situation,
    price_step: Float[Array, ""],
    key: PRNGKeyArray,
) -> tuple[Float[Array, ""], Situation]:
    """One rollout's Bellman error for a few of its users, and where the rollout goes next."""
    system, shape = problem.system, problem.system.shape
    move_key, choice_key = jax.random.split(key)
    coins = jax.random.uniform(choice_key, (4,), jnp.float32)
    branches = min(_BRANCHES, shape.users)
    users = ((coins[0] + jnp.arange(branches) / branches) * shape.users).astype(
        jnp.int32
    ) % shape.users
    after = _successors(problem, now, move_key)
    next_states = jax.vmap(after)(jnp.append(users, -1))
    averaged, best = jax.vmap(lambda state: _outlook(problem, lax.stop_gradient(network), state))(
        next_states
    )

    unserved = after(jnp.int32(-1))
    turned_good = jnp.append(unserved.deadline_good, unserved.aoi_good)
    at_once = jnp.append(now.price, system.weight * (unserved.age - 1))[users]
    common = averaged[-1, users] - best[-1] + best[:-1]
    for_packet = jnp.where(now.slots_left == 1, at_once, common)
    for_update = at_once + common - averaged[jnp.arange(branches), users]
    wanted = jnp.where(users < shape.deadline_users, for_packet, for_update)

    worth = network(system, problem.scale, now, bounded=False)
    estimate = jnp.vstack([worth.deadline, worth.aoi])[users, turned_good[users].astype(jnp.int32)]
    can_be_picked = jnp.append(now.queue > 0, jnp.ones(shape.aoi_users, bool))
    size = jnp.maximum(best[-1], problem.scale / 4)
    loss = (optax.huber_loss((estimate - wanted) / size, delta=0.3) * can_be_picked[users]).mean()

    picked = dynamics.pick(shape, _savings(system, now, lax.stop_gradient(worth)), now.queue)
    picked = jnp.where(coins[1] < _EXPLORATION, (coins[2] * shape.users).astype(jnp.int32), picked)
    receiver = jnp.where(jnp.append(turned_good & can_be_picked, False)[picked], picked, -1)
    shortfall = system.target / system.mean_length - (jnp.arange(shape.deadline_users) == receiver)
    price = jnp.clip(now.price + price_step * shortfall, 0, 30 * problem.scale)
    # Runs start from Z = 0, so rollouts that recover quickly start over now and then.
    restart = coins[3] < (price_step / problem.scale) ** 2 / system.mean_length / 8
    moved = after(receiver)
    # Now and then all ages jump, to show the network the old ages that a good
    # policy seldom reaches.
    age = jnp.where(
        coins[3] > 1 - _AGE_JUMPS, jnp.minimum(2 * moved.age, system.max_age), moved.age
    )
    return loss, moved._replace(age=age, price=jnp.where(restart, 0, price).astype(jnp.float32))


def _optimizer(steps: Float[Array, ""]) -> optax.GradientTransformation:
    def rate(step: Int[Array, ""]) -> Float[Array, ""]:
        return _LEARNING_RATE * jnp.minimum(step / 100, 1 - step / steps)

    return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rate))


def _train_some(
    problem: _Problem, progress: _Progress, key: PRNGKeyArray, stop: Int[Array, ""]
) -> _Progress:
    rollouts = len(progress.situations.age)

    def train_step(progress: _Progress) -> _Progress:
        # Prices move fast at first, to find their level.
        resting = jnp.minimum(
            np.geomspace(*_RESTING_BACKLOGS, rollouts, dtype=np.float32),
            2 + 300 * progress.step / problem.steps,
        )
        keys = jax.random.split(jax.random.fold_in(key, progress.step), rollouts)

        def mean_loss(network: Network) -> tuple[Float[Array, ""], Situation]:
            batched = jax.vmap(_loss_and_move, (None, None, 0, 0, 0))
            losses, moved = batched(
                network, problem, progress.situations, problem.scale / resting, keys
            )
            return losses.mean(), moved

        gradient, situations = jax.grad(mean_loss, has_aux=True)(progress.network)
        updates, optimizer = _optimizer(problem.steps).update(gradient, progress.optimizer)
        return _Progress(
            optax.apply_updates(progress.network, updates), optimizer, situations, progress.step + 1
        )

    return lax.while_loop(lambda progress: progress.step < stop, train_step, progress)


train_some = kernel(_train_some)


def start_training(
    system: System, width: int, steps: int, key: PRNGKeyArray
) -> tuple[_Problem, _Progress]:
    shape, scale = system.shape, slot_price(system)
    rollouts = int(np.clip(_USERS_IN_A_BATCH // shape.users, 16, 256))
    problem = _Problem(
        as_float32(system), dynamics.build_rules(system), jnp.asarray(scale), jnp.float32(steps)
    )
    situations = Situation(
        age=jnp.ones((rollouts, shape.aoi_users), jnp.int32),
        queue=jnp.zeros((rollouts, shape.deadline_users), jnp.int32),
        price=jnp.full((rollouts, shape.deadline_users), scale),
        aoi_good=jnp.ones((rollouts, shape.aoi_users), bool),
        deadline_good=jnp.ones((rollouts, shape.deadline_users), bool),
        slots_left=1
        + jnp.asarray(np.random.default_rng(0).permutation(rollouts), jnp.int32)
        % shape.frame_length,
    )
    network = Network(width, key)
    return problem, _Progress(
        network, _optimizer(problem.steps).init(network), situations, jnp.int32(0)
    )


def train(
    system: System, width: int, steps: int, seed: int, report: Callable[[float], None]
) -> Network:
    """The draws come from another branch of the seed than any replica's."""
    with jax.enable_x64(False), jax.threefry_partitionable(True):
        root = jax.random.wrap_key_data(
            jnp.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32), impl="threefry2x32"
        )
        start_key, key = jax.random.split(jax.random.fold_in(root, 2**31 - 1))
        problem, progress = start_training(system, width, steps, start_key)
        for start in range(0, steps, _STEPS_AT_ONCE):
            stop = min(start + _STEPS_AT_ONCE, steps)
            progress = jax.block_until_ready(train_some(problem, progress, key, np.int32(stop)))
            report((stop - start) / steps)
    return progress.network
