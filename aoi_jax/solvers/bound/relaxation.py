"""What the relaxation proves at any size: a floor under `aoi`, and that targets are infeasible."""

import copy
from typing import NamedTuple

import numpy as np

from aoi_jax.compiler import quick
from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.building import constrained_subsystem
from aoi_jax.model.identity import problem_key
from aoi_jax.model.shape import BUILT_IN_FEATURES, Shape
from aoi_jax.model.system import ByConstraint, System, cost_scale, with_bounds
from aoi_jax.solvers.bound.dual import ByRow, Market, Offer
from aoi_jax.solvers.bound.dual_search import AIMED_GAPS, Columns, Goal, Progress, search
from aoi_jax.storage.keys import Memo

_ROUNDS, _WORK_BY_SLOT = 100, 6e8
_DEAR = 1e5, 1e8  # missing a whole target, in usual costs; and once they are known to be feasible
_INSIDE_EDGE = 1 - 1e-6
solved = Memo(8)


class Relaxed(NamedTuple):
    market: Market
    bounds: ByConstraint  # those asked for, with infeasible targets scaled back
    progress: Progress


class Bound(NamedTuple):
    """No policy that meets `bounds` has a lower cost a frame."""

    cost: float
    prices: ByConstraint
    bounds: ByConstraint


def covers(shape: Shape) -> bool:
    return BUILT_IN_FEATURES.issuperset(shape.features)


def _start(market: Market, least: ByRow, prices: ByRow) -> Progress:
    """Idling keeps every upper bound, so with it there is always a mixture. It is never dropped."""
    best = market.offer(prices)
    eager = market.offer(prices * market.is_target, best)
    system, pooled = market.system, market.block_of_arm
    most = [
        arms.source.weight * arms.source.cost(system.max_age) if arms.has_ages else 0 * arms.law[0]
        for arms, _, _ in market.families
    ]
    idle = np.bincount(pooled, market.frame * market.copies * np.concatenate(most))
    columns = Columns.of(Offer(prices, idle, 0 * best.usage, []), -np.inf)
    columns = columns.join(Columns.of(best)).join(Columns.of(eager))
    return Progress(max(best, eager, key=lambda offer: offer.value(least)), columns)


def _first_prices(market: Market, slot: float) -> ByRow:
    return np.append(np.full(market.slots, slot), 4 * slot * (market.signs > 0))


def _rounds_by_slot(market: Market) -> int:
    return int(min(_ROUNDS, _WORK_BY_SLOT / (market.work_by_slot + 1))) * (market.slots > 1)


@on_cpu_in_float64
def most_of_targets(system: System) -> float:
    """At most this share of all targets can be met together; 1 if the relaxation meets them."""
    from scipy import sparse  # slow to import

    market = Market(constrained_subsystem(system))
    least = market.least(market.system.bounds)
    if not (wanted := least * market.is_target).any():
        return 1.0
    goal = Goal(least, sparse.csc_array(wanted[:, None]), 1, 1)
    found = _start(market, least, _first_prices(market, 0.25 / wanted.sum()))
    found = search(market, goal, found, False, _ROUNDS)
    offers = [found.best, search(market, goal, found, True, _rounds_by_slot(market)).best]
    shares = [
        1 - (market.floor(own) + own.prices @ least) / (own.prices @ wanted)
        for own in offers
        if own.prices @ wanted > 0 and own.value(least) > 0
    ]
    return float(np.clip(min(shares, default=1), 0, 1))


def _improved(
    start: Relaxed, bounds: ByConstraint, by_slot: bool, rounds: int, scaled: bool = False
) -> Relaxed:
    from scipy import sparse

    market, system, best = start.market, start.market.system, start.progress.best
    least = market.least(bounds)
    unit = max(best.value(market.least(0 * bounds)), cost_scale(system) * market.frame) or 1.0
    shortfalls = sparse.diags_array(least.clip(1e-4), format="csc")[:, market.is_target]
    goal = Goal(least, shortfalls, _DEAR[scaled] * unit, unit)
    found = search(market, goal, start.progress, by_slot, rounds)
    if found.shortfall > 1e-9 and not scaled:
        share = most_of_targets(with_bounds(system, bounds))
        share *= _INSIDE_EDGE if share < 1 else 1
        within = np.where(system.shape.signs > 0, bounds * share, bounds)
        return _improved(start, within, by_slot, rounds, scaled=True)
    return Relaxed(market, bounds, found)


@on_cpu_in_float64
def at_one_price(system: System) -> Relaxed:
    """With the same price in every slot."""

    def solve() -> Relaxed:
        market = Market(system)
        start = _start(
            market, market.least(system.bounds), _first_prices(market, market.first_price())
        )
        return _improved(Relaxed(market, system.bounds, start), system.bounds, False, _ROUNDS)

    return solved.get((problem_key(system), quick.is_on()), solve)


def _proved(found: Relaxed) -> Bound:
    market, bounds, (best, *_) = found
    cost = market.floor(best) + best.prices @ market.least(bounds)
    return Bound(float(cost), best.prices[market.slots :][market.row_of], bounds)


def _by_slot(even: Relaxed) -> Relaxed | None:
    """None if a price for each slot is no better. Mostly it is not, since deadline users can
    spread their attempts evenly at no loss. That shows without AoI users who mind the slot."""
    market, restricted = even.market, copy.copy(even.market)
    restricted.ages_ignore_slots, least = True, market.least(even.bounds)
    if not (rounds := _rounds_by_slot(market)):
        return None
    tried = _improved(even._replace(market=restricted), even.bounds, True, _ROUNDS, scaled=True)
    if tried.progress.upper <= even.progress.best.value(least) * (1 + 2 * AIMED_GAPS[1]):
        return None
    start = Progress(even.progress.best, tried.progress.columns)
    return _improved(even._replace(progress=start), even.bounds, True, rounds)


@on_cpu_in_float64
def lower_bound(system: System, bounds: ByConstraint | None = None) -> Bound:
    """Under the system's own bounds, or others. The search for those starts from its own."""
    even = at_one_price(system)
    by_slot = solved.get((problem_key(system), quick.is_on(), "by slot"), lambda: _by_slot(even))
    if bounds is None:
        return _proved(by_slot or even)
    found = _improved(even, bounds, False, _ROUNDS)
    if by_slot:
        least = even.market.least(found.bounds)
        best = max(found.progress.best, by_slot.progress.best, key=lambda offer: offer.value(least))
        start = Progress(best, by_slot.progress.columns.join(found.progress.columns))
        rounds = 1 + _rounds_by_slot(by_slot.market) // 20
        found = _improved(by_slot._replace(progress=start), found.bounds, True, rounds)
    return _proved(found)
