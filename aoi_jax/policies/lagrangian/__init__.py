"""An index policy from the Lagrangian relaxation, which `aoi_jax.solvers.bound` describes.

A user's priority is the advantage of an attempt in its own DP, before it pays for the slot. The
price of a slot stays at the relaxation's. The price of a target or a budget is `Z / V`, so its
virtual queue Z corrects that price as the run goes on.

`ages` and `queues` tabulate the advantages of AoI users and of deadline users over those prices.
`pricing` chooses V if none is given.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.actions import Priorities
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.identity import problem_key
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES, Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Footprint, Planner
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.priorities import add_queue_drift
from aoi_jax.policies.base.scheduler import ByPriority, Scheduler
from aoi_jax.policies.lagrangian import ages, queues
from aoi_jax.policies.lagrangian.pricing import RelaxedPrices, Surcharge, automatic_v, user_prices
from aoi_jax.solvers.bound.arms import relaxation_bytes, table_entries
from aoi_jax.solvers.bound.relaxation import at_one_price
from aoi_jax.storage.memo import Memo

# The slot's price is a divisor. If it is 0, this share of a rough price stands in for it.
_FREE_SLOT_PRICE_SHARE = 1e-3
# V is raised until a backlog of this size gives at most the relaxation's price of the constraint
# or of a slot, whichever is higher. That keeps `Z / V` finite at V = 0.
_MIN_RESTING_BACKLOG = 1e-6
tables = Memo(4)


class Lagrangian(Planner):
    """Pick the users for whom a transmission has the largest advantage in their own DPs.

    Each user's DP prices its target and its budget at `Z / V`.

    Args:
        V: With "auto", each virtual queue gets a V of its own, and a surcharge if it grows too
            long. With None, all use the system's V.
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
        constrained_aoi_users = {
            constraint.user
            for constraint in shape.constraints
            if constraint.user >= shape.deadline_users
        }
        tables_per_user = 1 + ages.KNOTS * len(constrained_aoi_users) / max(shape.aoi_users, 1)
        aoi_entries = int(table_entries(shape) * tables_per_user)
        deadline_users = shape.members[: shape.deadline_users]
        deadline_states = max(
            (user.channel_states * (user.axes[0].last + 1) for user in deadline_users), default=0
        )
        deadline_entries = len(deadline_users) * queues.KNOTS * shape.frame_length * deadline_states
        entries = aoi_entries + deadline_entries
        fixed = relaxation_bytes(shape) + 32 * entries
        return Footprint(fixed, 12 * entries, seconds=4e-9 * shape.users)

    def scheduler(self, system: System) -> Scheduler:
        aoi, deadline, relaxed = tables.get(problem_key(system), lambda: _build_tables(system))
        prices = relaxed.constraints
        if self.V:
            V, surcharge = automatic_v(system, relaxed)
        else:
            V = system.V + np.zeros(len(prices))
            surcharge = None
        min_v = _MIN_RESTING_BACKLOG / np.maximum(prices, relaxed.slot)
        price_per_backlog = (1 / V.clip(min_v)).astype(np.float32)
        policy = _AdvantagePolicy(aoi, deadline, price_per_backlog, surcharge)
        return ByPriority(policy, first_backlog=V * prices)


class _Tables(NamedTuple):
    """All that does not depend on V."""

    aoi: ages.AoIAdvantages
    deadline: queues.DeadlineAdvantages | None
    relaxed: RelaxedPrices


@on_cpu_in_float64
def _build_tables(system: System) -> _Tables:
    dual, _, progress = at_one_price(system)
    solution = progress.best
    rough_slot_price = dual.rough_slot_price()
    slot_price = float(solution.prices[0]) or _FREE_SLOT_PRICE_SHARE * rough_slot_price
    relaxed = RelaxedPrices(dual.constraint_prices(solution.prices), slot_price, rough_slot_price)
    first_family = dual.families[0]  # It holds the deadline users, if there are any.
    deadline = None
    if not first_family.arms.has_ages:
        deadline = queues.tabulate(first_family, dual.lengths, slot_price)
    return _Tables(ages.tabulate(dual, solution, relaxed), deadline, relaxed)


class _AdvantagePolicy(Policy):
    """The part that runs in each slot, where it looks the advantages up at the present prices."""

    aoi: ages.AoIAdvantages
    deadline: queues.DeadlineAdvantages | None
    price_per_backlog: Float[AnyArray, " constraints"]  # 1 / V
    surcharge: Surcharge | None

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        prices = seen.backlogs * self.price_per_backlog
        if self.surcharge is not None:
            extra_prices, extra_drift = self.surcharge.at(seen.backlogs)
            prices += extra_prices
        aoi_users, deadline_users = system.shape.users_by_kind
        aoi_prices = user_prices(system, aoi_users, prices)
        deadline_prices = user_prices(system, deadline_users, prices)
        deadline = 0 if self.deadline is None else self.deadline.at(seen, deadline_prices)
        priorities = Priorities(self.aoi.at(system, seen, aoi_prices), deadline)
        if self.surcharge is not None:
            priorities = add_queue_drift(system, seen._replace(backlogs=extra_drift), priorities)
        return priorities, memory
