"""Train the network by fitted value iteration, along a batch of rollouts of its greedy policy.

Each training step advances every rollout by one slot, and takes one step of Adam on the mean of
their Bellman errors, which `bellman_error.py` defines. The rollouts differ in V, so that one
network serves every V.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.model.step import Draws, first_state
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies.learned.bellman_error import Problem, Rollout, loss_and_next_rollout
from aoi_jax.policies.learned.inputs import slot_price
from aoi_jax.policies.learned.network import Network

_USERS_PER_BATCH = 1024  # over all rollouts, as far as the next two limits allow
_MIN_ROLLOUTS = 16
_MAX_ROLLOUTS = 256
_STEPS_PER_CALL = 50  # of the compiled loop; progress is reported between calls
_PEAK_LEARNING_RATE = 7e-3
_WARMUP_STEPS = 100  # over which the learning rate rises
_MAX_GRADIENT_NORM = 1.0
# A rollout's V is set through its typical backlog: the Z at which the price Z/V equals the scale.
_MIN_TYPICAL_BACKLOG = 2
_MAX_TYPICAL_BACKLOG = 150
_BACKLOG_LIMIT_GROWTH = 300  # over the whole training, so all rollouts have their own V by halfway
# Each replica draws from the stream of the seed that has its number. No replica has this number.
_TRAINING_STREAM = 2**31 - 1


class _TrainingState(NamedTuple):
    network: Network
    optimizer_state: optax.OptState
    rollouts: Rollout  # each of its arrays has a first axis over the rollouts
    step: Int[Array, ""]


def train(
    system: System, width: int, steps: int, seed: int, report: Callable[[float], None]
) -> Network:
    """Train a network on a system. Its random draws are independent of those of every replica.

    After each run of steps, `report` is called with the fraction of all `steps` that it was.
    """
    # These options are fixed, so that the caller's JAX settings do not change the result.
    with jax.enable_x64(False), jax.threefry_partitionable(True):
        seed_words = jnp.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)
        seed_key = jax.random.wrap_key_data(seed_words, impl="threefry2x32")
        network_key, rollout_key = jax.random.split(jax.random.fold_in(seed_key, _TRAINING_STREAM))
        problem, state = start_training(system, width, steps, network_key)
        for start in range(0, steps, _STEPS_PER_CALL):
            stop = min(start + _STEPS_PER_CALL, steps)
            # JAX returns before it has computed the result, so wait for it before reporting.
            state = jax.block_until_ready(train_until(problem, state, rollout_key, np.int32(stop)))
            report((stop - start) / steps)
    return state.network


def start_training(
    system: System, width: int, steps: int, key: PRNGKeyArray
) -> tuple[Problem, _TrainingState]:
    """Return what stays fixed during training, and the state before its first step."""
    shape = system.shape
    scale = slot_price(system)
    network = Network(width, key)
    problem = Problem(as_float32(system), jnp.asarray(scale), jnp.float32(steps))

    # The rollouts start in the same state, but spread over the slots of the frame.
    rollout_count = int(np.clip(_USERS_PER_BATCH // shape.users, _MIN_ROLLOUTS, _MAX_ROLLOUTS))
    prices = np.full((rollout_count, shape.deadline_users), scale)
    zero_draws = [np.zeros((rollout_count, len(group.users)), np.uint32) for group in system.groups]
    states = first_state(system, Draws(zero_draws, zero_draws), np.float32)
    shuffled = np.random.default_rng(0).permutation(rollout_count)
    slots_left = 1 + shuffled.astype(np.int32) % shape.frame_length
    rollouts = jax.device_put(Rollout(states, prices, slots_left))

    optimizer_state = _optimizer(problem.steps).init(network)
    return problem, _TrainingState(network, optimizer_state, rollouts, jnp.int32(0))


def _optimizer(steps: Float[Array, ""]) -> optax.GradientTransformation:
    """Return Adam with clipped gradients, and a rate that warms up and then falls linearly to 0."""

    def learning_rate(step: Int[Array, ""]) -> Float[Array, ""]:
        return _PEAK_LEARNING_RATE * jnp.minimum(step / _WARMUP_STEPS, 1 - step / steps)

    return optax.chain(optax.clip_by_global_norm(_MAX_GRADIENT_NORM), optax.adam(learning_rate))


def _train_until(
    problem: Problem, state: _TrainingState, key: PRNGKeyArray, stop: Int[Array, ""]
) -> _TrainingState:
    """Take training steps until `state.step` reaches `stop`."""
    rollout_count = len(state.rollouts.price)
    typical_backlogs = np.geomspace(
        _MIN_TYPICAL_BACKLOG, _MAX_TYPICAL_BACKLOG, rollout_count, dtype=np.float32
    )

    def train_step(state: _TrainingState) -> _TrainingState:
        # At first every rollout has a small V, so that its prices quickly find their equilibrium.
        backlog_limit = _MIN_TYPICAL_BACKLOG + _BACKLOG_LIMIT_GROWTH * state.step / problem.steps
        price_steps = problem.scale / jnp.minimum(typical_backlogs, backlog_limit)
        keys = jax.random.split(jax.random.fold_in(key, state.step), rollout_count)

        def mean_loss(network: Network) -> tuple[Float[Array, ""], Rollout]:
            for_all_rollouts = jax.vmap(functools.partial(loss_and_next_rollout, network, problem))
            losses, next_rollouts = for_all_rollouts(state.rollouts, price_steps, keys)
            return losses.mean(), next_rollouts

        # With `has_aux`, JAX differentiates the first result, and passes the second through.
        gradient, rollouts = jax.grad(mean_loss, has_aux=True)(state.network)
        updates, optimizer_state = _optimizer(problem.steps).update(gradient, state.optimizer_state)
        network = optax.apply_updates(state.network, updates)
        return _TrainingState(network, optimizer_state, rollouts, state.step + 1)

    # Unlike a Python loop, this one is compiled as a whole, for any number of steps.
    return lax.while_loop(lambda state: state.step < stop, train_step, state)


train_until = CachedJit(_train_until)
