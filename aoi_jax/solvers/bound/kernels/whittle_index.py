"""The Whittle index of each state of an AoI user's arm.

The index is the price of an attempt at which the advantage of an attempt in that state falls to 0.
The advantage is piecewise linear in the price. So a solve at a price near the index gives the index
exactly, by one Newton step. Each round solves the arm at many prices at once, narrows a bracket
around every state's index, and takes the new estimates as the next prices.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from aoi_jax.solvers.bound.kernels.age_policy import solve_ages
from aoi_jax.solvers.bound.kernels.arm_dp import ArmPrices
from aoi_jax.solvers.bound.kernels.arrays import ArmArrays

# The number of prices in a round is a power of 2 between these two.
_MIN_PRICES = 32
_MAX_PRICES = 1024
# Within that range, these limit `ArmArrays.work` at all prices, and one arm's states times prices.
_MAX_WORK = 3e7
_MAX_ADVANTAGES = 2**23
_MAX_ROUNDS = 12
# With more states than prices, each round solves at only a sample of the estimates.
_MAX_ROUNDS_IF_SAMPLED = 4
# Shifting that sample by the golden ratio in each round keeps it away from the earlier samples.
_SAMPLE_SHIFT = 0.618
_INDEX_TOLERANCE = 1e-7  # the search stops when no estimate changes by more than this share
_TIE_TOLERANCE = 1e-5  # the test of indexability ignores advantages below this share of the price

ByState = Float[np.ndarray, " states"]
ByStateAndPrice = Float[np.ndarray, "states prices"]


class _BracketEnd(NamedTuple):
    """For each state, the nearest price so far on one side of its index, and the results there."""

    price: ByState
    advantage: ByState
    slope: ByState

    def replaced(self, where: np.ndarray, other: "_BracketEnd") -> "_BracketEnd":
        pairs = zip(other, self, strict=True)
        return _BracketEnd(*(np.where(where, new, old) for new, old in pairs))

    def take(self, states: np.ndarray) -> "_BracketEnd":
        return _BracketEnd(*(array[states] for array in self))


def _advantages_at(
    arm: ArmArrays, prices: Float[np.ndarray, " prices"]
) -> tuple[ByStateAndPrice, ByStateAndPrice]:
    """Return each state's advantage of an attempt at each price, and its slope in the price."""
    copies = arm.take(np.zeros(len(prices), int))
    zeros, ones = np.zeros(len(prices)), np.ones(len(prices))
    arm_prices = ArmPrices(attempt=prices[None], delivery=zeros, cost=ones)
    solution = solve_ages(copies, np.ones(1), arm_prices)
    return solution.advantages(copies, arm_prices, ArmPrices(ones[None], zeros, zeros))


def _narrowed(
    low: _BracketEnd,
    high: _BracketEnd,
    prices: Float[np.ndarray, " prices"],
    advantage: ByStateAndPrice,
    slope: ByStateAndPrice,
) -> tuple[_BracketEnd, _BracketEnd]:
    """Narrow each bracket around the first of the ascending prices at which the arm is passive."""
    states = np.arange(len(advantage))

    def at(column: np.ndarray) -> _BracketEnd:
        return _BracketEnd(prices[column], advantage[states, column], slope[states, column])

    is_passive = advantage <= 0
    first_passive = np.where(is_passive.any(axis=1), is_passive.argmax(axis=1), len(prices))
    below = at(np.maximum(first_passive - 1, 0))
    above = at(np.minimum(first_passive, len(prices) - 1))
    high = high.replaced((above.advantage <= 0) & (above.price < high.price), above)
    is_inside = (below.price > low.price) & (below.price < high.price)
    return low.replaced((below.advantage > 0) & is_inside, below), high


def _estimate(low: _BracketEnd, high: _BracketEnd) -> ByState:
    """Take a Newton step from the nearer end, or a secant step if that would leave the bracket."""
    fall = (low.advantage - high.advantage).clip(1e-300)
    secant = low.price + (high.price - low.price) * low.advantage / fall
    step_up = low.advantage / (-low.slope).clip(1e-12)
    step_down = high.advantage / (-high.slope).clip(1e-12)
    newton = np.where(step_up < -step_down, low.price + step_up, high.price + step_down)
    return np.where((low.price <= newton) & (newton <= high.price), newton, secant)


def _indices_of_one_arm(
    arm: ArmArrays, price_count: int, needs_index: Bool[np.ndarray, " states"]
) -> tuple[ByState, bool]:
    """Return each state's index at the weight 1, and whether the arm was found indexable."""
    states = len(needs_index)
    costs = arm.costs_at(np.arange(1.0, arm.max_age + 1)).ravel()
    cost_rises = np.diff(costs)
    if not cost_rises.any():
        return np.zeros(states), True
    small_price = cost_rises[cost_rises > 0].min() / 4
    # No delivery saves more than the whole range of costs in each of `max_age` slots.
    large_price = 2 * (costs[-1] - costs[0]) * len(costs)
    prices = np.append(0, np.geomspace(small_price, large_price, price_count - 1))

    # The prices -1 and infinity mark the ends that have not been found yet.
    low = _BracketEnd(*np.full((3, states), -1.0))
    high = _BracketEnd(*np.full((3, states), np.inf))
    index = np.zeros(states)
    is_indexable = True
    max_rounds = _MAX_ROUNDS if needs_index.sum() <= price_count else _MAX_ROUNDS_IF_SAMPLED
    for round_number in range(max_rounds):
        advantage, slope = _advantages_at(arm, prices)
        margin = _TIE_TOLERANCE * (prices + small_price)
        was_passive = np.logical_or.accumulate(advantage < -margin, axis=1)
        if (was_passive & (advantage > margin))[needs_index].any():
            is_indexable = False

        low, high = _narrowed(low, high, prices, advantage, slope)
        is_bracketed = needs_index & (low.price >= 0) & np.isfinite(high.price)
        previous_index = index
        index = np.zeros(states)
        index[is_bracketed] = _estimate(low.take(is_bracketed), high.take(is_bracketed))
        if np.allclose(index, previous_index, rtol=_INDEX_TOLERANCE, atol=0):
            break
        estimates = np.unique(index[is_bracketed])
        quantiles = (np.arange(price_count) + round_number * _SAMPLE_SHIFT % 1) / price_count
        prices = estimates[(quantiles * len(estimates)).astype(int)]
    return index, is_indexable


def whittle_indices(
    arms: ArmArrays, weights: Float[np.ndarray, " arms"]
) -> tuple[Float[np.ndarray, "arms states"], Bool[np.ndarray, " arms"]]:
    """Return the indices for these weights of the costs, and whether each arm is indexable."""
    shape = arms.link_states, *(axis.size for axis in arms.axes)
    # No update is older than the age, which is 1 more than its index.
    _, age_index, *update = np.indices(shape)
    can_occur = update[0] <= age_index + 1 if update else True
    needs_index = np.broadcast_to(arms.can_send & can_occur, shape).ravel()

    affordable = min(_MAX_WORK / arms.work(1), _MAX_ADVANTAGES / math.prod(shape))
    useful = 2 * needs_index.sum() - 1  # Rounded down to a power of 2, this covers every state.
    price_count = 2 ** int(math.log2(np.clip(min(affordable, useful), _MIN_PRICES, _MAX_PRICES)))
    results = [
        _indices_of_one_arm(arms.take(np.array([arm])), price_count, needs_index)
        if weight
        else (np.zeros(len(needs_index)), True)
        for arm, weight in enumerate(weights)
    ]
    indices, is_indexable = zip(*results, strict=True)
    return weights[:, None] * np.array(indices), np.array(is_indexable)
