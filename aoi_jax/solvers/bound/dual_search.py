"""The best prices, by column generation: a linear program mixes each block's policies so far,
and its own prices say what to ask the arms next. Any prices give a bound, so it may stop early."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.solvers.bound.dual import ByRow, Market, Offer

# Each pair is for one price, and for a price by slot.
AIMED_GAPS = 3e-7, 2e-5
_CAUTION = 0.6, 0.8  # the program's prices swing wildly, so they are drawn towards the best so far
_IDLE_ROUNDS = 25  # a policy that goes unused for so long is dropped


class Columns(NamedTuple):
    """Policies that blocks of arms can mix."""

    block: Int[np.ndarray, " columns"]
    cost: Float[np.ndarray, " columns"]
    usage: Any  # a sparse array of rows by columns
    unused: Float[np.ndarray, " columns"]  # for so many rounds

    @classmethod
    def of(cls, offer: Offer, unused: float = 0) -> "Columns":
        blocks = np.arange(len(offer.cost))
        return cls(blocks, offer.cost, offer.usage, np.full(len(blocks), float(unused)))

    def take(self, kept: np.ndarray) -> "Columns":
        return Columns(self.block[kept], self.cost[kept], self.usage[:, kept], self.unused[kept])

    def join(self, other: "Columns") -> "Columns":
        from scipy import sparse

        block, cost, unused = (np.append(self[n], other[n]) for n in (0, 1, 3))
        return Columns(block, cost, sparse.hstack([self.usage, other.usage], "csc"), unused)


class Goal(NamedTuple):
    """Rows may fall short of `least` by buying the columns of `shortfalls`, at `penalty` each."""

    least: ByRow
    shortfalls: Any  # a sparse array
    penalty: float
    unit: float  # a cost of the usual size


class Progress(NamedTuple):
    best: Offer
    columns: Columns
    shortfall: float = 0
    upper: float = np.inf  # no prices give a higher bound


def _mix(
    columns: Columns, goal: Goal, merged: int
) -> tuple[float, ByRow, np.ndarray, float] | None:
    """The least cost, the prices, the weights and the shortfall. The first rows can be `merged`."""
    from scipy import sparse  # slow to import
    from scipy.optimize import linprog

    rows, count, bought = len(goal.least), len(columns.block), goal.shortfalls.shape[1]
    merged_row = np.maximum(np.arange(rows) - merged + 1, 0)
    size = np.abs(np.bincount(merged_row, goal.least)).clip(1e-4)
    merge = sparse.csr_array((1 / size[merged_row], (merged_row, np.arange(rows))))
    blocks = columns.block.max() + 1
    result = linprog(
        np.append(columns.cost, np.full(bought, goal.penalty)).clip(max=1e9 * goal.unit)
        / goal.unit,
        A_ub=-merge @ sparse.hstack([columns.usage, goal.shortfalls]),
        b_ub=-merge @ goal.least,
        A_eq=sparse.csr_array(
            (np.ones(count), (columns.block, np.arange(count))), (blocks, count + bought)
        ),
        b_eq=np.ones(blocks),
        method="highs-ds" if rows < 300 else "highs-ipm",
        options={f"{side}_feasibility_tolerance": 1e-9 for side in ("primal", "dual")},
    )
    if not result.success:
        return None
    prices = merge.T @ np.maximum(-result.ineqlin.marginals, 0) * goal.unit
    return result.fun * goal.unit, prices, result.x[:count], result.x[count:].max(initial=0)


def search(market: Market, goal: Goal, start: Progress, by_slot: bool, rounds: int) -> Progress:
    """Unless `by_slot`, all slots have one price."""
    (best, columns, shortfall, upper), warning, least = start, _CAUTION[by_slot], goal.least
    latest = best
    for _ in range(rounds):
        if (mixed := _mix(columns, goal, 1 if by_slot else market.slots)) is None:
            break
        upper, prices, weights, shortfall = mixed
        tolerance = AIMED_GAPS[by_slot] * max(abs(upper), 1e-3 * goal.unit)
        if upper - best.value(least) <= tolerance:
            break
        latest = market.offer(warning * best.prices + (1 - warning) * prices, latest)
        best = max(best, latest, key=lambda offer: offer.value(least))

        cheapest = np.full(len(latest.cost), np.inf)
        np.minimum.at(cheapest, columns.block, columns.cost - prices @ columns.usage)
        gain = cheapest - (latest.cost - prices @ latest.usage)
        useful = gain > tolerance / len(gain) / 2
        if not useful.any() and not warning:
            break
        warning = _CAUTION[by_slot] * (gain.clip(0).sum() > 0.05 * (upper - best.value(least)))
        unused = np.where(weights > 0, np.minimum(columns.unused, 0), columns.unused + 1)
        columns = columns._replace(unused=unused).take(unused < _IDLE_ROUNDS)
        columns = columns.join(Columns.of(latest).take(useful))
    return Progress(best, columns, shortfall, upper)
