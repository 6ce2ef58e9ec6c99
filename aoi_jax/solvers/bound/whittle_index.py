"""The Whittle index of each state of an arm: the price at which an attempt there just pays.

What an attempt saves, after its price, is piecewise linear in that price. So a solve near a state's
index gives that index exactly, by the slope. Each round solves at the estimates so far.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from aoi_jax.solvers.bound import arm_dp
from aoi_jax.solvers.bound.arms import Arms
from aoi_jax.solvers.bound.subproblems import in_chunks, respond

_FEWEST_PRICES, _MOST_PRICES = 32, 1024
_WORK, _NUMBERS_AT_ONCE = 3e7, 2**23  # of one sweep at all prices; of one arm's savings
_ROUNDS, _ROUNDS_IF_SAMPLED, _GOLDEN = 12, 4, 0.618
_SETTLED, _TIE = 1e-7, 1e-5
ByState = Float[np.ndarray, " states"]


class _Side(NamedTuple):
    """For each state: the nearest price on one side of its index, and the net saving there."""

    price: ByState
    net: ByState
    slope: ByState

    def moved(self, where: np.ndarray, other: "_Side") -> "_Side":
        return _Side(*(np.where(where, new, old) for new, old in zip(other, self, strict=True)))


def _nets(arm: Arms, prices: Float[np.ndarray, " prices"]) -> list[Float[np.ndarray, "..."]]:
    """Each state's net saving and its slope, with a column for each price."""
    copies, tariff = arm.take(np.zeros(len(prices), int)), arm_dp.Tariff(prices[None], 0 * prices)
    best = respond(copies, np.ones(1), tariff)
    both = in_chunks(arm_dp.savings_with_slope, copies, 1, tariff, best.anchors, best.drift)
    return [own.reshape(-1, len(prices)) for own in both]


def _estimate(low: _Side, high: _Side) -> ByState:
    """By the tangent of the nearer side, if that stays between the two, and else by the chord."""
    chord = low.price + (high.price - low.price) * low.net / (low.net - high.net).clip(1e-300)
    steps = [own.net / (-own.slope).clip(1e-12) for own in (low, high)]
    tangent = np.where(steps[0] < -steps[1], low.price + steps[0], high.price + steps[1])
    return np.where((low.price <= tangent) & (tangent <= high.price), tangent, chord)


def _of_one_arm(arm: Arms, count: int, real: Bool[np.ndarray, " states"]) -> tuple[ByState, bool]:
    ages = np.arange(1.0, arm.axes[0].last + 1)[:, None]
    costs = (arm.source.weight * arm.source.cost(ages)).ravel()
    if not (rises := np.diff(costs)).any():
        return np.zeros(len(real)), True
    # No delivery saves more than the cap's cost for `max_age` slots.
    ends = rises[rises > 0].min() / 4, 2 * (costs[-1] - costs[0]) * len(costs)
    prices, rows = np.append(0, np.geomspace(*ends, count - 1)), np.arange(len(real))
    low, high = (_Side(*np.full((3, len(real)), price)) for price in (-1.0, np.inf))
    index, indexable = np.zeros(len(real)), True
    for turn in range(_ROUNDS if real.sum() <= count else _ROUNDS_IF_SAMPLED):
        net, slope = _nets(arm, prices)
        margin = _TIE * (prices + ends[0])
        rested = np.logical_or.accumulate(net < -margin, axis=1)
        indexable &= not (rested & (net > margin))[real].any()
        passive = np.where((net <= 0).any(axis=1), (net <= 0).argmax(axis=1), count)
        below, above = (
            _Side(prices[own], net[rows, own], slope[rows, own])
            for own in (np.maximum(passive - 1, 0), np.minimum(passive, count - 1))
        )
        high = high.moved((above.net <= 0) & (above.price < high.price), above)
        low = low.moved(
            (below.net > 0) & (below.price > low.price) & (below.price < high.price), below
        )
        pays = real & (low.price >= 0) & np.isfinite(high.price)
        earlier, index = index, np.zeros(len(real))
        index[pays] = _estimate(*(_Side(*(own[pays] for own in side)) for side in (low, high)))
        if np.allclose(index, earlier, rtol=_SETTLED, atol=0):
            break
        distinct = np.unique(index[pays])
        places = (np.arange(count) + turn * _GOLDEN % 1) / count  # a sample shifts each round
        prices = distinct[(places * len(distinct)).astype(int)]
    return index, indexable


def whittle_indices(arms: Arms) -> tuple[Float[np.ndarray, "..."], Bool[np.ndarray, " arms"]]:
    """By link state, the source's levels, and arm; and whether each arm is indexable.

    That is so if no state in which an attempt has stopped paying starts again at a higher price.
    """
    sizes = len(arms.law), *(own.size for own in arms.grid.values())
    variables = {name: own.variable_values(0)[..., 0] for name, own in arms.grid.items()}
    real = arms.source.can_send(variables) & (variables.get("update", 1) <= variables["age"])
    real = np.broadcast_to(real, sizes).ravel()
    most = min(_WORK / arms.work(1), _NUMBERS_AT_ONCE / math.prod(sizes), 2 * real.sum() - 1)
    count = 2 ** int(math.log2(np.clip(most, _FEWEST_PRICES, _MOST_PRICES)))
    found = [_of_one_arm(arms.take(np.array([n])), count, real) for n in range(arms.count)]
    indices, indexable = zip(*found, strict=True)
    return np.stack(indices, axis=-1).reshape(*sizes, -1), np.array(indexable)
