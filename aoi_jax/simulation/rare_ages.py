"""Detect a heavy tail: a few rarely reached ages that account for much of the mean cost.

With such a tail, the replicas' means are far from normally distributed. Most runs miss the rarest
ages, and so report too low a mean with too narrow a confidence interval.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# An age is rare if neither it nor any higher age was reached more often than this.
_MAX_RARE_VISITS = 30
# Rare ages are reported if they account for at least this share of the total cost,
_MIN_COST_SHARE = 0.05
# and if their share of the cost is at least this many times their share of the slots.
_MIN_COST_TO_SLOTS_RATIO = 10


class RareAges(NamedTuple):
    """A tail of rare ages."""

    first_age: int  # The tail is this age and all above it.
    times_reached: int  # The most visits that any age in the tail had.
    share_of_cost: float


def _with_total(by_user: np.ndarray) -> np.ndarray:
    """Append a row that is the sum over all users."""
    return np.vstack([by_user, by_user.sum(axis=0)])


def rare_ages(
    slots_by_age: Float[np.ndarray, "users ages"],
    costs: Float[np.ndarray, "users ages"],
    first_age: int = 1,
) -> RareAges | None:
    """Return the tail of rare ages with the largest share of the cost, or None if none matters.

    It examines each user alone, and also all users together.

    Args:
        slots_by_age: The slots that each user spent at each age, in all replicas.
        costs: Each user's cost for one slot at each age.
        first_age: The age that both start from.
    """
    if costs.any() and not np.vdot(slots_by_age, costs):  # No age that has a cost was reached.
        return RareAges(first_age + int(costs.any(axis=0).argmax()), 0, 1.0)
    ages = np.flatnonzero(slots_by_age.any(axis=0)).max(initial=0) + 3  # Later ones change nothing.
    slots_by_age, costs = slots_by_age[:, :ages], costs[:, :ages]
    cost_by_age = slots_by_age * costs
    if not cost_by_age.sum() > 0 or costs.shape[1] < 2:
        return None
    slots = _with_total(slots_by_age)
    cost_by_age = _with_total(cost_by_age)
    # A visit to an age below the cap lasts one slot, but a visit to the cap can last many. So the
    # visits to the age just below the cap stand in for the visits to the cap.
    visits = np.hstack([slots[:, :-1], slots[:, -2:-1]])
    is_rare = np.maximum.accumulate(visits[:, ::-1], axis=1)[:, ::-1] <= _MAX_RARE_VISITS
    cost_share = (cost_by_age * is_rare).sum(axis=1) / cost_by_age[-1].sum()
    slot_share = (slots * is_rare).sum(axis=1) / slots.sum(axis=1)
    cost_share[cost_share < _MIN_COST_TO_SLOTS_RATIO * slot_share] = 0
    worst = cost_share.argmax()
    if cost_share[worst] < _MIN_COST_SHARE:
        return None
    tail_start = int((is_rare[worst] & (cost_by_age[worst] > 0)).argmax())
    return RareAges(
        first_age=tail_start + first_age,
        times_reached=round(visits[worst, tail_start:].max()),
        share_of_cost=float(cost_share[worst]),
    )
