"""An index policy from the Lagrangian relaxation, which `aoi_jax.solvers.bound` describes.

A user's priority is the advantage of an attempt in its own DP, before it pays for the slot. The
price of a slot stays at the relaxation's. The price of a target or a budget is `Z / V`, so its
virtual queue Z corrects that price as the run goes on. With `conflicts`, the prices of a user's
lists are taken off its priority, so that a user who blocks many others must gain more to be picked.

`ages` and `queues` tabulate the advantages of AoI users and of deadline users over those prices.
`models` does that for user models. `pricing` chooses V, unless the option `V` gives it.
"""

import contextlib
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree
from pydantic import BeforeValidator

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.config import limits
from aoi_jax.config.schema.values import keyword, read_number, shortened
from aoi_jax.model.actions import Priorities
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.identity import problem_key
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES, Shape
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.policies.base.planner import Footprint, Planner
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.priorities import add_queue_drift
from aoi_jax.policies.base.scheduler import ByPriority, Scheduler
from aoi_jax.policies.lagrangian import ages, models, queues
from aoi_jax.policies.lagrangian.pricing import (
    FREE_SLOT_PRICE_SHARE,
    RelaxedPrices,
    Surcharge,
    UsageSizes,
    automatic_v,
    conflict_prices,
    less_conflict_prices,
    user_prices,
)
from aoi_jax.solvers.bound.arms import relaxation_bytes, table_entries
from aoi_jax.solvers.bound.models.sizes import why_too_large
from aoi_jax.solvers.bound.relaxation import at_one_price
from aoi_jax.storage.memo import Memo

# V is raised until a backlog of this size gives at most the relaxation's price of the constraint
# or of a slot, whichever is higher. That keeps `Z / V` finite at V = 0.
_MIN_RESTING_BACKLOG = 1e-6
tables = Memo(4)


def _read_v(written: Any) -> float | str:
    if keyword(written) == "auto":
        return "auto"
    with contextlib.suppress(ValueError):
        if 0 <= (V := read_number(written)) <= limits.MAX_COEFFICIENT:
            return V
    fix = f"Write auto, or a number from 0 to {limits.MAX_COEFFICIENT:g}."
    raise ValueError(f"{shortened(written)} cannot be used here. {fix}")


class Lagrangian(Planner):
    """Pick the users for whom a transmission has the largest advantage in their own DPs.

    Each user's DP prices its target and its budget at `Z / V`.

    Args:
        V: With "auto", each virtual queue gets a V of its own, and a surcharge if it grows too
            long. With a number, all use that. The config's V is for other policies, whose
            priorities have another scale.
    """

    supported_features = BUILT_IN_FEATURES
    supports_user_models = True
    ignores = ("V", "discount")
    V: Annotated[float | Literal["auto"], BeforeValidator(_read_v)] = "auto"

    def refusal(self, system: System) -> str | None:
        return why_too_large(system)

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        if shape.has_models:
            table_bytes = 4 * models.table_entries(shape)
            fixed = relaxation_bytes(shape) + 2 * table_bytes
            return Footprint(fixed, 3 * table_bytes, seconds=1e-8 * shape.users)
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
        key = problem_key(system)
        policy: Policy
        if system.shape.has_models:
            groups, relaxed, sizes = tables.get(key, lambda: models.build_tables(system))
            V, price_per_backlog, surcharge = self._pricing(system, relaxed, sizes)
            policy = models.ModelAdvantagePolicy(
                groups, price_per_backlog, surcharge, relaxed.conflicts
            )
        else:
            aoi, deadline, relaxed = tables.get(key, lambda: _build_tables(system))
            sizes = UsageSizes(system.bounds, steps=np.ones(len(system.bounds)))
            V, price_per_backlog, surcharge = self._pricing(system, relaxed, sizes)
            policy = _AdvantagePolicy(
                aoi, deadline, price_per_backlog, surcharge, relaxed.conflicts
            )
        return ByPriority(policy, first_backlog=V * relaxed.constraints)

    def _pricing(
        self, system: System, relaxed: RelaxedPrices, sizes: UsageSizes
    ) -> tuple[ByConstraint, ByConstraint, Surcharge | None]:
        """Return each virtual queue's V, the price of one unit of backlog, and any surcharge."""
        prices = relaxed.constraints
        if self.V == "auto":
            V, surcharge = automatic_v(system, relaxed, sizes)
        else:
            V = np.full(len(prices), self.V)
            surcharge = None
        min_v = _MIN_RESTING_BACKLOG / np.maximum(prices, relaxed.slot)
        return V, (1 / V.clip(min_v)).astype(np.float32), surcharge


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
    slot_prices = solution.prices[0] + dual.conflict_prices(solution.prices)  # by arm
    slot_prices = np.where(slot_prices > 0, slot_prices, FREE_SLOT_PRICE_SHARE * rough_slot_price)
    constraint_prices = dual.constraint_prices(solution.prices)
    conflicts = conflict_prices(system, dual.conflict_prices(solution.prices)[dual.arm_of_user])
    relaxed = RelaxedPrices(
        constraint_prices, float(slot_prices.max()), rough_slot_price, conflicts
    )
    first_family = dual.families[0]  # It holds the deadline users, if there are any.
    deadline = None
    if not first_family.arms.has_ages:
        deadline = queues.tabulate(
            first_family, dual.lengths, slot_prices[first_family.arm_of_user]
        )
    return _Tables(ages.tabulate(dual, solution, relaxed), deadline, relaxed)


class _AdvantagePolicy(Policy):
    """The part that runs in each slot, where it looks the advantages up at the present prices."""

    aoi: ages.AoIAdvantages
    deadline: queues.DeadlineAdvantages | None
    price_per_backlog: Float[AnyArray, " constraints"]  # 1 / V
    surcharge: Surcharge | None
    conflicts: Priorities | None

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
        return less_conflict_prices(priorities, self.conflicts), memory
