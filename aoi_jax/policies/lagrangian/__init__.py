"""Priorities from the users' own DPs, at the prices of the relaxation."""

from typing import Literal

import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.actions import Priorities
from aoi_jax.model.constraints import Budget, Target
from aoi_jax.model.identity import problem_key
from aoi_jax.model.observation import Observation
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import BUILT_IN_FEATURES, Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Footprint, Planner
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.priorities import add_queue_drift
from aoi_jax.policies.base.scheduler import ByPriority, Scheduler
from aoi_jax.policies.lagrangian import ages, queues
from aoi_jax.policies.lagrangian.pricing import RelaxedPrices, Surcharge, automatic_v
from aoi_jax.solvers.bound.arms import relaxation_bytes, table_entries
from aoi_jax.solvers.bound.relaxation import at_one_price
from aoi_jax.storage.keys import Memo

tables = Memo(4)


class Lagrangian(Planner):
    """Pick those whom a transmission saves most in their own DPs. Z/V steers each one's prices.

    With `V="auto"`, each virtual queue has a V of its own, and a surcharge if it grows.
    """

    supported_features = BUILT_IN_FEATURES
    V: Literal["auto"] | None = None

    @property
    def ignores(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("V", "discount") if self.V else ("discount",)

    @property
    def missed_targets_before_0_4(self) -> bool:
        return self.V == "auto"

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        deadline = shape.members[: shape.deadline_users]
        cells = max((own.channel_states * (own.axes[0].last + 1) for own in deadline), default=0)
        steered = len({own.user for own in shape.constraints if own.user >= len(deadline)})
        entries = table_entries(shape) * (1 + ages.KNOTS * steered / max(shape.aoi_users, 1))
        entries = int(entries) + len(deadline) * queues.KNOTS * shape.frame_length * cells
        fixed = relaxation_bytes(shape) + 32 * entries
        return Footprint(fixed, 12 * entries, seconds=4e-9 * shape.users)

    def scheduler(self, system: System) -> Scheduler:
        for_ages, for_queues, relaxed = tables.get(problem_key(system), lambda: _solve(system))
        prices, slot = relaxed.of_constraints, relaxed.of_a_slot
        V, surcharge = automatic_v(system, relaxed) if self.V else (system.V + 0 * prices, None)
        per_backlog = (1 / V.clip(1e-6 / np.maximum(prices, slot))).astype(np.float32)
        policy = _Priced(for_ages, for_queues, per_backlog, surcharge)
        return ByPriority(policy, first_backlog=V * prices)


@on_cpu_in_float64
def _solve(system: System) -> tuple[ages.Savings, queues.Savings | None, RelaxedPrices]:
    market, _, (best, *_) = at_one_price(system)
    slot = float(best.prices[0]) or 1e-3 * market.first_price()
    prices, first = best.prices[market.slots :][market.row_of], market.families[0]
    for_queues = None if first.arms.has_ages else queues.solve(first, market.lengths, slot)
    relaxed = RelaxedPrices(prices, slot, market.first_price())
    return ages.solve(market, best, prices, slot), for_queues, relaxed


class _Priced(Policy):
    for_ages: ages.Savings
    for_queues: queues.Savings | None
    per_backlog: Float[AnyArray, " constraints"]  # 1/V
    surcharge: Surcharge | None

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        prices = seen.backlogs * self.per_backlog
        if self.surcharge is not None:
            in_the_dps, as_drift = self.surcharge.at(seen.backlogs)
            prices += in_the_dps
        aoi, deadline = (
            [system.constraint_entries(kind, users, prices, 0) for kind in (Target, Budget)]
            for users in system.shape.users_by_kind
        )
        for_queues = 0 if self.for_queues is None else self.for_queues.at(seen, *deadline)
        priorities = Priorities(self.for_ages.at(system, seen, *aoi), for_queues)
        if self.surcharge is not None:
            priorities = add_queue_drift(system, seen._replace(backlogs=as_drift), priorities)
        return priorities, memory
