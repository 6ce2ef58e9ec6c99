"""Do a few rare ages carry the mean cost?

Then the replicas' means are far from normal. Most runs miss the rarest ages, and so give too low a
mean with too narrow an interval.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_FEW_TIMES = 30
_LARGE_SHARE = 0.05  # of the whole cost
_OUT_OF_PROPORTION = 10  # their share of the cost, over their share of the slots


class RareAges(NamedTuple):
    first_age: int  # this one and all above it
    times_reached: int
    share_of_cost: float


def rare_ages(
    slots_by_age: Float[np.ndarray, "users ages"], costs: Float[np.ndarray, "users ages"]
) -> RareAges | None:
    """Ages that were reached only a few times, but carry much of the cost, if there are such.

    `slots_by_age` counts all replicas together. Each user is tried alone, and then all together.
    """
    paid = slots_by_age * costs
    if not paid.sum() > 0 or costs.shape[1] < 2:
        return None
    slots, paid = (np.vstack([by_user, by_user.sum(axis=0)]) for by_user in (slots_by_age, paid))
    # An age below the cap lasts one slot each time that it is reached, but the cap can last long.
    # So the visits to the age just below it stand for those to the cap.
    times = np.hstack([slots[:, :-1], slots[:, -2:-1]])
    is_rare = np.maximum.accumulate(times[:, ::-1], axis=1)[:, ::-1] <= _FEW_TIMES
    of_cost = (paid * is_rare).sum(axis=1) / paid[-1].sum()
    of_slots = (slots * is_rare).sum(axis=1) / slots.sum(axis=1)
    of_cost[of_cost < _OUT_OF_PROPORTION * of_slots] = 0
    if of_cost[worst := of_cost.argmax()] < _LARGE_SHARE:
        return None
    first = int((is_rare[worst] & (paid[worst] > 0)).argmax())
    return RareAges(first + 1, round(times[worst, first:].max()), float(of_cost[worst]))
