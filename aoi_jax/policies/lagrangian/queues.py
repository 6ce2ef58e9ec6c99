"""The advantage of an attempt in a deadline user's own DP, as a table over its prices.

A deadline user has no other cost, so multiplying the prices of a delivery and of an attempt by one
factor multiplies its advantages by that factor. One table over the ratio of the two prices thus
serves for all prices. The DP is solved at some ratios, the knots, and is interpolated between them.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.observation import Observation
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.policies.lagrangian.pricing import UserPrices
from aoi_jax.solvers.bound import deadline_dp
from aoi_jax.solvers.bound.arm_dp import ArmPrices
from aoi_jax.solvers.bound.arms import Arms, Family
from aoi_jax.solvers.bound.subproblems import in_batches

KNOTS = 32
_KNOT_FACTOR = 1.15  # from each knot's ratio to the next
# This share of a priority is psDPP's `p Z / V`. So a user whose virtual queue keeps growing gains
# priority in every slot, even where its DP would rather wait.
_DRIFT_SHARE = 0.01


class DeadlineAdvantages(PytreeDataclass):
    """The tables of all deadline users.

    Attributes:
        shares: The advantage of an attempt before its price, as a share of a delivery's price.
        arm: Each user's arm.
        first_knot: Each user's ratio at its first knot. Below it no attempt pays, in any state.
        slot_price: What every attempt costs in the DP, besides the price of a budget.
    """

    shares: Float[AnyArray, "arms slots states queues knots"]
    arm: Int[AnyArray, " deadline"]
    first_knot: Float[AnyArray, " deadline"]
    slot_price: Float[AnyArray, " deadline"]

    def at(self, seen: Observation, prices: UserPrices) -> Float[Array, " deadline"]:
        """Return each user's advantage at these prices, before it pays for the slot."""
        ratio = prices.delivery / (prices.attempt + self.slot_price)
        log_ratio = jnp.log(jnp.maximum(ratio / self.first_knot, 1e-30))
        # The position stops just short of the last knot, so that there is always a knot above it.
        position = jnp.clip(log_ratio / float(np.log(_KNOT_FACTOR)), 0, KNOTS - 1.001)
        knot = position.astype(jnp.int32)
        link_state = jnp.minimum(seen.deadline_state, self.shares.shape[2] - 1)
        state = self.arm, seen.slots_left - 1, link_state, seen.queue
        below, above = (jnp.asarray(self.shares)[*state, index] for index in (knot, knot + 1))
        return prices.delivery * (below + (position - knot) * (above - below)) - prices.attempt


def tabulate(
    family: Family, lengths: np.ndarray, slot_price: Float[np.ndarray, " deadline"]
) -> DeadlineAdvantages:
    """Solve each arm at every knot. `lengths` is the probability of each frame length."""

    def advantages(arms: Arms, prices: ArmPrices) -> Array:
        return deadline_dp.advantages(arms, lengths, prices)

    first_knot = 1 / family.arms.success.max(axis=0).clip(1e-9)
    ratios = np.outer(first_knot, _KNOT_FACTOR ** np.arange(KNOTS)).ravel()
    copies = family.arms.take(np.arange(family.arms.count).repeat(KNOTS))
    prices = ArmPrices(attempt=np.ones((len(lengths), copies.count)), delivery=ratios)
    before_price = in_batches(advantages, copies, 1, prices) + 1
    shares = (1 - _DRIFT_SHARE) * before_price / ratios + _DRIFT_SHARE * copies.success[:, None]
    by_arm_and_knot = shares.reshape(*before_price.shape[:-1], -1, KNOTS)
    return DeadlineAdvantages(
        shares=np.moveaxis(by_arm_and_knot, -2, 0).astype(np.float32),
        arm=family.arm_of_user.astype(np.int32),
        first_knot=first_knot[family.arm_of_user].astype(np.float32),
        slot_price=slot_price.astype(np.float32),
    )
