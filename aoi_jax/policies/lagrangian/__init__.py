"""Priorities from the users' own DPs, at the prices of the relaxation."""

from typing import Literal

import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.chance import AnyArray
from aoi_jax.model.constraints import Budget, Target
from aoi_jax.model.identity import problem_identity
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import FEATURES, Shape
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.policies.lagrangian import ages, queues
from aoi_jax.relaxation.arms import relaxation_bytes, table_entries
from aoi_jax.relaxation.bound import at_one_price
from aoi_jax.runtime import Memo, small_calls
from aoi_jax.scheduling.planner import Footprint, Planner
from aoi_jax.scheduling.policy import Policy
from aoi_jax.scheduling.scheduler import ByPriority, Scheduler

_RESTING_BACKLOG, _SLOTS_OF_BACKLOG = 200, 1000
tables = Memo(4)


class Lagrangian(Planner):
    """Pick those whom a transmission saves most in their own DPs. Z/V steers each one's prices.

    With `V="auto"`, each virtual queue has a V of its own, which sets where it rests.
    """

    takes = FEATURES
    V: Literal["auto"] | None = None

    @property
    def ignores(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("V", "discount") if self.V else ("discount",)

    def footprint(self, shape: Shape, wide: bool) -> Footprint:
        deadline = shape.members[: shape.deadline_users]
        cells = max((own.link_states * (own.axes[0].last + 1) for own in deadline), default=0)
        steered = len({own.user for own in shape.constraints if own.user >= len(deadline)})
        entries = table_entries(shape) * (1 + ages.KNOTS * steered / max(shape.aoi_users, 1))
        entries = int(entries) + len(deadline) * queues.KNOTS * shape.frame_length * cells
        fixed = relaxation_bytes(shape) + 32 * entries
        return Footprint(fixed, 12 * entries, seconds=4e-9 * shape.users)

    def scheduler(self, system: System) -> Scheduler:
        solved = tables.get(problem_identity(system), lambda: _solve(system))
        for_ages, for_queues, prices, slot = solved
        own_v = _resting_backlogs(system) / np.maximum(prices, slot / 4)
        V = own_v if self.V else system.V + 0 * prices
        per_backlog = (1 / V.clip(1e-6 / np.maximum(prices, slot))).astype(np.float32)
        return ByPriority(_Priced(for_ages, for_queues, per_backlog), first_backlog=V * prices)


def _resting_backlogs(system: System) -> ByConstraint:
    """A long queue keeps its price steady, and a short one corrects it soon. AoI users may send
    rarely, so theirs hold at most what a thousand slots use."""
    quick = (_SLOTS_OF_BACKLOG * system.bounds / system.mean_length).clip(3, _RESTING_BACKLOG)
    of_packets = [own.user < system.shape.deadline_users for own in system.shape.constraints]
    return np.where(np.array(of_packets, bool), _RESTING_BACKLOG, quick)


@small_calls
def _solve(system: System) -> tuple[ages.Savings, queues.Savings | None, ByConstraint, float]:
    """The tables, each constraint's price, and a slot's."""
    market, _, (best, *_) = at_one_price(system)
    slot = float(best.prices[0]) or 1e-3 * market.first_price()
    prices, first = best.prices[market.slots :][market.row_of], market.families[0]
    for_queues = None if first.arms.has_ages else queues.solve(first, market.lengths, slot)
    return ages.solve(market, best, prices, slot), for_queues, prices, slot


class _Priced(Policy):
    for_ages: ages.Savings
    for_queues: queues.Savings | None
    per_backlog: Float[AnyArray, " constraints"]  # 1/V

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        prices = seen.backlogs * self.per_backlog
        aoi, deadline = (
            [system.under(kind, users, prices, 0) for kind in (Target, Budget)]
            for users in system.shape.kinds
        )
        for_queues = 0 if self.for_queues is None else self.for_queues.at(seen, *deadline)
        return Priorities(self.for_ages.at(system, seen, *aoi), for_queues), memory
