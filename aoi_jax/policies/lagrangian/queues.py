"""What an attempt saves a deadline user in its own DP.

Scaling both of its prices scales the saving, so one table over their ratio serves them all.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from aoi_jax.model.observation import Observation
from aoi_jax.model.pytrees import PytreeDataclass
from aoi_jax.model.sampling import AnyArray
from aoi_jax.solvers.bound import arm_dp
from aoi_jax.solvers.bound.arms import Family
from aoi_jax.solvers.bound.subproblems import in_chunks

KNOTS, _KNOT_STEP = 32, 1.15
_PLAIN_SHARE = 0.01  # of `Z p`, so that a queue that keeps growing gains in every slot
ByUser = Float[Array, " deadline"]


class Savings(PytreeDataclass):
    shares: Float[AnyArray, "arms slots states queues knots"]  # of a delivery's price
    arm: Int[AnyArray, " deadline"]
    first_knot: Float[AnyArray, " deadline"]  # below this ratio no attempt pays, now or later
    slot_price: Float[AnyArray, ""]

    def at(self, seen: Observation, delivery: ByUser, attempt: ByUser) -> ByUser:
        ratio = jnp.maximum(delivery / (attempt + self.slot_price) / self.first_knot, 1e-30)
        place = jnp.clip(jnp.log(ratio) / float(np.log(_KNOT_STEP)), 0, KNOTS - 1.001)
        knot = place.astype(jnp.int32)
        state = jnp.minimum(seen.deadline_state, self.shares.shape[2] - 1)
        cell = self.arm, seen.slots_left - 1, state, seen.queue
        below, above = (jnp.asarray(self.shares)[*cell, own] for own in (knot, knot + 1))
        return delivery * (below + (place - knot) * (above - below)) - attempt


def solve(family: Family, lengths: np.ndarray, slot_price: float) -> Savings:
    arms, _, arm_of_user = family
    first_knot = 1 / arms.won.sum(axis=1).max(axis=0).clip(1e-9)
    each = arms.take(np.arange(arms.count).repeat(KNOTS))
    ratio = np.outer(first_knot, _KNOT_STEP ** np.arange(KNOTS)).ravel()
    tariff = arm_dp.Tariff(np.ones((len(lengths), each.count)), ratio)
    net = in_chunks(lambda arms, own: arm_dp.frame_savings(arms, lengths, own), each, 1, tariff)
    shares = (1 - _PLAIN_SHARE) * (net + 1) / ratio + _PLAIN_SHARE * each.won.sum(axis=1)[:, None]
    shares = np.moveaxis(shares.reshape(*net.shape[:-1], -1, KNOTS), -2, 0).astype(np.float32)
    gather_users = arm_of_user.astype(np.int32), first_knot[arm_of_user].astype(np.float32)
    return Savings(shares, *gather_users, np.float32(slot_price))
