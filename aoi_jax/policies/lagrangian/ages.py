"""What an attempt saves an AoI user in its own DP.

A user with a target or a budget is solved at many prices around the resting ones. Its two prices
count as one: an attempt's, less a delivery's at the link's usual chance.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aoi_jax.model.constraints import Budget, Target
from aoi_jax.model.observation import Observation
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.policies.base.age_table import AgeTable
from aoi_jax.solvers.bound import arm_dp
from aoi_jax.solvers.bound.arms import Arms, Family
from aoi_jax.solvers.bound.dual import Market, Offer
from aoi_jax.solvers.bound.subproblems import in_chunks, respond

# Knots lie at sinh(step * k) tenths of the resting price: 3.5% apart there, and wider beyond.
_MIDDLE, _STEP, _UNIT = 12, 0.35, 0.1
KNOTS = 2 * _MIDDLE + 1
ByUser = Float[AnyArray, " aoi"]


class Savings(PytreeDataclass):
    table: AgeTable  # each user's first arm is the middle knot
    reach: Int[AnyArray, " aoi"]  # the knots on each side of it
    unit: ByUser
    usual_success: ByUser
    resting: tuple[ByUser, ByUser]  # the prices of a delivery and of an attempt

    def at(self, system: System, seen: Observation, delivery: Array, attempt: Array) -> ByUser:
        if len(system.shape.constraints) == system.shape.deadline_users or not len(self.unit):
            return self.table.at(seen, system.max_age)
        delivery, attempt = delivery - self.resting[0], attempt - self.resting[1]
        shift = attempt - self.usual_success * delivery
        knot = jnp.rint(jnp.arcsinh(shift / self.unit) / _STEP).clip(-self.reach, self.reach)
        end = self.unit * float(np.sinh(_STEP * _MIDDLE))
        saved = self.table.at(seen, system.max_age, knot.astype(jnp.int32))
        beyond = shift - shift.clip(-end, end)
        return saved - beyond + (seen.aoi_success - self.usual_success) * delivery


def _net_savings(arms: Arms, tariff: arm_dp.Tariff, guess: Any) -> np.ndarray:
    one = np.ones(1)
    solved = respond(arms, one, tariff, guess).anchors
    return in_chunks(lambda own, *rest: arm_dp.savings(own, one, *rest), arms, 1, tariff, solved)[0]


def solve(market: Market, best: Offer, prices: ByConstraint, slot_price: float) -> Savings:
    system, tables, columns = market.system, [], list[Any]()
    for start, (arms, users, arm_of_user), (_, _, tariff), anchors in zip(
        market.starts, market.families, market.tariffs(best.prices), best.anchors, strict=False
    ):
        if not arms.has_ages:
            columns.append(None)
            continue
        success = (arms.won.sum(axis=1) * arms.law).sum(axis=0)
        attempt, earned = tariff.attempt[0], success * tariff.delivery
        unit = _UNIT * np.maximum(np.abs(attempt - earned), 0.1 * (attempt + earned + slot_price))
        reach = _MIDDLE * np.isin(start + np.arange(arms.count), market.arm_of_row)
        copies, middle = (
            np.arange(arms.count).repeat(2 * reach + 1),
            (2 * reach + 1).cumsum() - reach - 1,
        )
        shift = unit[copies] * np.sinh(_STEP * (np.arange(len(copies)) - middle[copies]))
        shifted = arm_dp.Tariff((attempt[copies] + shift)[None], tariff.delivery[copies])
        guess = jax.tree.map(lambda own, copies=copies: own[..., copies], anchors)
        net = _net_savings(arms.take(copies), shifted, guess)
        tables.append((Family(arms, users, middle[arm_of_user]), net + best.prices[0]))
        columns.append(np.stack([reach, unit, success], axis=1)[arm_of_user].astype(np.float32))
    aoi = system.shape.users_by_kind[0]
    reach, unit, success = system.gather_users(aoi, columns, np.float32).reshape(-1, 3).T
    delivery, attempt = (
        system.constraint_entries(kind, aoi, prices.astype("f4"), 0) for kind in (Target, Budget)
    )
    table = AgeTable.of(system.shape, tables)
    return Savings(table, reach.astype(np.int32), unit, success, (delivery, attempt))
