"""The arms of a system, joined by prices: one for each slot, and one for each constraint.

Prices, usage and `least` list the slots first. Each of their rows reads `usage >= least`, a frame.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from aoi_jax.model.system import System, cost_scale
from aoi_jax.solvers.bound import arm_dp
from aoi_jax.solvers.bound.arm_dp import Anchors, Tariff
from aoi_jax.solvers.bound.arms import Arms, families
from aoi_jax.solvers.bound.subproblems import Best, in_chunks, respond

ByRow = Float[np.ndarray, " rows"]
_POOLS = 32  # arms with no constraint are mixed in so many blocks, which keeps the program small
_MOST_PRICED_SLOTS, _MOST_WORK_BY_SLOT = 128, 3e7


class Offer(NamedTuple):
    """The best policy of each block of arms at some prices."""

    prices: ByRow
    cost: Float[np.ndarray, " blocks"]
    usage: Any  # a sparse array of rows by blocks
    anchors: list[Anchors | None]  # for each family

    def value(self, least: ByRow) -> float:
        """An estimate of the bound that these prices give."""
        return float(self.cost.sum() + self.prices @ (least - self.usage.sum(axis=1)))


class Market:
    ages_ignore_slots = False  # a restriction: it is far quicker to solve, but gives no bound

    def __init__(self, system: System) -> None:
        shape, bounds = system.shape, system.bounds
        user, at_least, attempt, delivery = np.array(shape.constraints, int).reshape(-1, 4).T
        sizes = [len(own.users) for own in system.constraints]
        kind = np.arange(len(sizes)).repeat(sizes)
        labels = np.full((shape.users, len(system.constraints)), -1.0)
        labels[user, kind] = bounds
        self.system, self.families = system, families(system, labels)
        self.starts = np.cumsum([0, *(family.arms.count for family in self.families)])
        arm_of_user = np.zeros(shape.users, int)
        for start, family in zip(self.starts, self.families, strict=False):
            arm_of_user[family.users] = start + family.arm_of_user
        self.copies = np.bincount(arm_of_user)

        # Users who share an arm share the row of each of its constraints.
        pairs = arm_of_user[user] * len(system.constraints) + kind
        _, first, self.row_of = np.unique(pairs, return_index=True, return_inverse=True)
        self.arm_of_row, self.signs = arm_of_user[user[first]], 2.0 * at_least[first] - 1
        self.uses = self.signs * attempt[first], self.signs * delivery[first]
        arms = np.arange(len(self.copies))
        own_block = np.where(np.isin(arms, self.arm_of_row), _POOLS + arms, arms % _POOLS)
        self.block_of_arm = np.unique(own_block, return_inverse=True)[1]

        self.lengths, self.frame = system.length.mass[1:], float(system.mean_length)
        self.work_by_slot = sum(own.arms.work(len(self.lengths)) for own in self.families)
        # Without deadline users no slot is special, and one price is the best there is.
        cheap = len(self.lengths) <= _MOST_PRICED_SLOTS and self.work_by_slot <= _MOST_WORK_BY_SLOT
        self.slots = len(self.lengths) if shape.deadline_users and cheap else 1
        self.shares = arm_dp.phase_shares(self.lengths) if self.slots > 1 else np.ones(1)

    def least(self, bounds: Float[np.ndarray, " constraints"]) -> ByRow:
        capacity = self.system.transmissions * self.frame * self.shares
        return np.append(-capacity, self.signs * np.bincount(self.row_of, bounds, len(self.signs)))

    @property
    def is_target(self) -> np.ndarray:
        return np.append(np.zeros(self.slots, bool), self.signs > 0)

    def first_price(self) -> float:
        """A slot's rough worth, if costs were linear and updates came evenly."""
        system, (aoi, _) = self.system, self.system.shape.users_by_kind
        best = system.gather_users(aoi, [own.link.success().max(axis=0) for own in system.groups])
        price = (np.sqrt(system.weight / best.clip(0.01)).sum() / system.transmissions) ** 2 / 2
        return min(price, cost_scale(system) * system.max_age**2) or cost_scale(system) or 1.0

    def tariffs(self, prices: ByRow) -> Iterator[tuple[Arms, np.ndarray, Tariff]]:
        """For each family: its arms, the law of frame lengths that they need, and the tariff."""
        by_slot, by_row = np.split(prices, [self.slots])
        earned = [np.bincount(self.arm_of_row, by_row * own, len(self.copies)) for own in self.uses]
        for start, (arms, _, _) in zip(self.starts, self.families, strict=False):
            even = arms.has_ages and (self.ages_ignore_slots or np.ptp(by_slot) == 0)
            lengths, own = np.ones(1) if even else self.lengths, slice(start, start + arms.count)
            attempt = np.resize(self.shares @ by_slot if even else by_slot, len(lengths))
            attempt = attempt[:, None] - earned[0][own]
            yield arms, lengths, Tariff(attempt, earned[1][own] + 0.0)

    def _usage(self, arms: Arms, tariff: Tariff, best: Best) -> list[np.ndarray]:
        """Each arm's own cost, its attempts in each slot, and its deliveries, in a frame."""
        attempts, deliveries = best.slopes.attempt, -best.slopes.delivery
        cost = best.cost - (tariff.attempt * attempts).sum(axis=0) + tariff.delivery * deliveries
        if len(attempts) != self.slots:
            attempts = self.shares[:, None] * attempts.sum(axis=0)
        return [own * (self.frame if arms.has_ages else 1) for own in (cost, attempts, deliveries)]

    def offer(self, prices: ByRow, near: Offer | None = None) -> Offer:
        from scipy import sparse  # slow to import

        parts, anchors = [], []
        guesses: Sequence[Any] = near.anchors if near else [None] * len(self.families)
        for (arms, lengths, tariff), guess in zip(self.tariffs(prices), guesses, strict=True):
            guess = guess if guess and len(guess.landed) <= len(lengths) else None
            best = respond(arms, lengths, tariff, guess)
            parts.append(self._usage(arms, tariff, best))
            anchors.append(best.anchors)
        cost, attempts, deliveries = (
            self.copies * np.hstack(own) for own in zip(*parts, strict=True)
        )
        rows, blocks = self.arm_of_row, self.block_of_arm
        used = self.uses[0] * attempts.sum(axis=0)[rows] + self.uses[1] * deliveries[rows]
        by_slot = np.array([np.bincount(blocks, -own) for own in attempts])
        by_row = (used, (np.arange(len(rows)), blocks[rows])), (len(rows), by_slot.shape[1])
        usage = sparse.vstack([sparse.csc_array(by_slot), sparse.csc_array(*by_row)], "csc")
        return Offer(prices, np.bincount(blocks, cost), usage, anchors)

    def floor(self, offer: Offer) -> float:
        """It is proved that no policy has a lower `cost - prices @ usage`."""
        floors = []
        for (arms, lengths, tariff), anchors in zip(
            self.tariffs(offer.prices), offer.anchors, strict=True
        ):

            def prove(arms: Arms, tariff: Tariff, anchors: Any, lengths: Any = lengths) -> Any:
                if arms.has_ages:
                    return self.frame * np.asarray(arm_dp.floor(arms, lengths, tariff, anchors))
                return np.asarray(arm_dp.frame_with_slopes(arms, lengths, tariff)[0]) * (1 + 1e-14)

            floors.append(in_chunks(prove, arms, len(lengths), tariff, anchors))
        return float(self.copies @ np.concatenate(floors))
