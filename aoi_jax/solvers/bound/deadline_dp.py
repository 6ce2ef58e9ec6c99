"""The DP of a deadline user's arm: backward induction over one frame.

Its queue is refilled in each frame, and its link evolves whatever it does. So no decision affects
a later frame, and one pass from the last slot to the first is exact.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.compiler.quick import Compilable
from aoi_jax.model import transitions
from aoi_jax.solvers.bound.arm_dp import ArmPrices, attempt_reward, bellman_step
from aoi_jax.solvers.bound.arms import Arms


def _backward_induction(
    arms: Arms, lengths: Array, prices: ArmPrices
) -> tuple[Float[Array, " arms"], Float[Array, "phases states queues arms"]]:
    """Return the least priced cost of a frame, and the advantage of an attempt in each state.

    `lengths` is the probability that a frame has 1, 2, ... slots.
    """
    source = arms.source
    packets = source.packets.mass  # type: ignore[attr-defined]

    def one_slot(next_values: Array, reward: Array) -> tuple[Array, Any]:
        undelivered = transitions.expectation(source.after_no_delivery(), next_values, arms.grid, 0)
        delivered = transitions.expectation(source.after_delivery(), next_values, arms.grid, 0)
        values, advantage = bellman_step(arms, reward, undelivered, delivered)
        cost_if_frame_starts = (values[0] * packets * arms.stationary[:, None]).sum(axis=(0, 1))
        return values, (cost_if_frame_starts, advantage[0])

    # `lax.scan` is a compiled loop. It hands the values from each slot to the one before, and
    # stacks the other results.
    at_frame_end = jnp.zeros((1, *arms.layer_shape, arms.count))
    _, (cost_by_length, by_phase) = lax.scan(one_slot, at_frame_end, attempt_reward(arms, prices))
    return (lengths[:, None] * cost_by_length).sum(axis=0), by_phase


def _cost_and_gradient(arms: Arms, lengths: Array, prices: ArmPrices) -> tuple[Array, ArmPrices]:
    """Return the least priced cost of a frame, and its gradient in the prices.

    That gradient is the best policy's attempts in each phase, and its deliveries negated. `jax.vjp`
    finds it by reverse-mode differentiation, which saves writing a forward pass over the frame.
    """
    cost, pull_back = jax.vjp(lambda prices: _backward_induction(arms, lengths, prices)[0], prices)
    return cost, pull_back(jnp.ones_like(cost))[0]


def _frame_advantages(arms: Arms, lengths: Array, prices: ArmPrices) -> Array:
    return _backward_induction(arms, lengths, prices)[1]


cost_and_gradient = Compilable(_cost_and_gradient, one_core=True)
advantages = CachedJit(_frame_advantages, one_core=True)
