"""The advantage of an attempt in an AoI user's own DP, as a table over its prices.

A user without constraints needs only the relaxation's prices. A user with a target or a budget has
prices that change with its virtual queues. The two changes are combined into one number,

    shift = change in an attempt's price - mean probability of success * change in a delivery's,

and its DP is solved at some shifts, the knots. A lookup takes the nearest knot.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.observation import Observation
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.system import System
from aoi_jax.policies.base.age_table import AgeTable
from aoi_jax.policies.lagrangian.pricing import RelaxedPrices, UserPrices, user_prices
from aoi_jax.solvers.bound import age_dp
from aoi_jax.solvers.bound.age_dp import BoundaryValues
from aoi_jax.solvers.bound.arm_dp import ArmPrices
from aoi_jax.solvers.bound.arms import Arms
from aoi_jax.solvers.bound.dual import LagrangianDual, SubproblemSolution
from aoi_jax.solvers.bound.subproblems import in_batches, solve_arms

# Knot k lies at the shift `unit * sinh(_KNOT_STEP * k)`, where the unit is a share of the net price
# of an attempt. So the knots are 3.5% of that price apart near the middle, and wider beyond.
_KNOT_STEP = 0.35
_UNIT_SHARE = 0.1
# The net price can be 0, so it counts as at least this share of the sum of the prices.
_MIN_NET_PRICE_SHARE = 0.1
_KNOTS_PER_SIDE = 12
KNOTS = 2 * _KNOTS_PER_SIDE + 1

ByUser = Float[AnyArray, " aoi"]


class AoIAdvantages(PytreeDataclass):
    """The tables of all AoI users.

    Attributes:
        table: It has an arm for each knot. A user's own arm is its middle knot, with a shift of 0.
        knots_per_side: This is 0 for a user without constraints.
        shift_unit: The scale of each user's knots.
        mean_success: The probability that an attempt succeeds, averaged over the link's states.
        relaxed_prices: The prices at which the shift is 0.
    """

    table: AgeTable
    knots_per_side: Int[AnyArray, " aoi"]
    shift_unit: ByUser
    mean_success: ByUser
    relaxed_prices: UserPrices

    def at(self, system: System, seen: Observation, prices: UserPrices) -> ByUser:
        """Return each user's advantage at these prices, before it pays for the slot."""
        shape = system.shape
        # If the only constraints are the deadline users' targets, no AoI user's prices change.
        if len(shape.constraints) == shape.deadline_users or not shape.aoi_users:
            return self.table.at(seen, system.max_age)
        delivery_change = prices.delivery - self.relaxed_prices.delivery
        attempt_change = prices.attempt - self.relaxed_prices.attempt
        shift = attempt_change - self.mean_success * delivery_change
        knot = jnp.rint(jnp.arcsinh(shift / self.shift_unit) / _KNOT_STEP)
        knot = knot.clip(-self.knots_per_side, self.knots_per_side)
        max_shift = self.shift_unit * float(np.sinh(_KNOT_STEP * _KNOTS_PER_SIDE))
        advantage = self.table.at(seen, system.max_age, knot.astype(jnp.int32))
        # Two corrections apply to this slot's attempt only: for a shift beyond the last knot, and
        # for a probability of success that differs from the mean.
        excess_shift = shift - shift.clip(-max_shift, max_shift)
        return advantage - excess_shift + (seen.aoi_success - self.mean_success) * delivery_change


def _advantages(arms: Arms, prices: ArmPrices, guess: BoundaryValues | None) -> np.ndarray:
    """Solve the arms at one price for all slots, and return each state's advantage."""
    one_phase = np.ones(1)

    def of_batch(arms: Arms, prices: ArmPrices, boundary: BoundaryValues) -> Array:
        return age_dp.advantages(arms, one_phase, prices, boundary)

    solution = solve_arms(arms, one_phase, prices, guess)
    return in_batches(of_batch, arms, 1, prices, solution.boundary)[0]


def _solve_at_knots(
    arms: Arms,
    prices: ArmPrices,
    boundary: BoundaryValues | None,
    knots_per_side: Int[np.ndarray, " arms"],
    shift_unit: Float[np.ndarray, " arms"],
) -> tuple[np.ndarray, Int[np.ndarray, " arms"]]:
    """Return the advantages of a copy of each arm for each knot, and each arm's middle copy."""
    knots = 2 * knots_per_side + 1
    arm_of_copy = np.arange(arms.count).repeat(knots)
    middle_copy = knots.cumsum() - knots_per_side - 1
    knot_of_copy = np.arange(len(arm_of_copy)) - middle_copy[arm_of_copy]
    shift = shift_unit[arm_of_copy] * np.sinh(_KNOT_STEP * knot_of_copy)
    shifted = ArmPrices(
        (prices.attempt[0][arm_of_copy] + shift)[None], prices.delivery[arm_of_copy]
    )
    guess = jax.tree.map(lambda array: array[..., arm_of_copy], boundary)
    return _advantages(arms.take(arm_of_copy), shifted, guess), middle_copy


def tabulate(
    dual: LagrangianDual, solution: SubproblemSolution, relaxed: RelaxedPrices
) -> AoIAdvantages:
    """Solve every AoI user's arm at its knots, around a solution with one price for all slots."""
    system = dual.system
    tables = []
    parameters_by_group: list[Any] = []
    subproblems = dual.subproblems(solution.prices)
    slot_prices = solution.prices[0] + dual.conflict_prices(solution.prices)
    for first_arm, family, (arms, _, prices), boundary in zip(
        dual.first_arm, dual.families, subproblems, solution.values, strict=True
    ):
        if not arms.has_ages:
            parameters_by_group.append(None)
            continue
        mean_success = (arms.success * arms.stationary).sum(axis=0)
        paid = prices.attempt[0]
        earned = mean_success * prices.delivery
        min_net_price = _MIN_NET_PRICE_SHARE * (paid + earned + relaxed.slot)
        shift_unit = _UNIT_SHARE * np.maximum(np.abs(paid - earned), min_net_price)
        is_constrained = np.isin(first_arm + np.arange(arms.count), dual.arm_of_row)
        knots_per_side = np.where(is_constrained, _KNOTS_PER_SIDE, 0)

        advantages, middle = _solve_at_knots(arms, prices, boundary, knots_per_side, shift_unit)
        slot_price = slot_prices[first_arm : first_arm + arms.count]
        before_slot_price = advantages + slot_price.repeat(2 * knots_per_side + 1)
        tables.append((family._replace(arm_of_user=middle[family.arm_of_user]), before_slot_price))
        parameters = np.stack([knots_per_side, shift_unit, mean_success], axis=1)
        parameters_by_group.append(parameters[family.arm_of_user].astype(np.float32))

    aoi_users, _ = system.shape.users_by_kind
    by_user = system.gather_users(aoi_users, parameters_by_group, np.float32).reshape(-1, 3)
    knots_per_side, shift_unit, mean_success = by_user.T
    return AoIAdvantages(
        table=AgeTable.of(system.shape, tables),
        knots_per_side=knots_per_side.astype(np.int32),
        shift_unit=shift_unit,
        mean_success=mean_success,
        relaxed_prices=user_prices(system, aoi_users, relaxed.constraints.astype(np.float32)),
    )
