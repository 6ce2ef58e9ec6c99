"""The Max-Weight policy of Kadota et al. (2018), with virtual queues for targets and budgets.

Each slot goes to the user with the largest priority:

    V w p (A - z) (A + z + 2) + Z p - Y     for an AoI user,
    Z p - Y                                 for a deadline user.

V weighs AoI against the virtual queues, w is the user's weight, p its success probability in this
slot, and A its age. z is the number of slots that its update has waited, which is 0 without random
arrivals. Z and Y are the virtual queues of its target and its budget, or 0 if it has none.

The product `(A - z) (A + z + 2)` equals `(A + 1)^2 - (z + 1)^2`, which is how much a delivery
lowers the square of the next age.
"""

from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import drift_plus_penalty


class MaxWeight(Planner):
    """Serves the user who most lowers the drift of the squared ages and the virtual queues."""

    supported_features = BUILT_IN_FEATURES - {"cost"}

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        age_difference = seen.age - seen.waited
        age_sum = seen.age + seen.waited + 2
        index = system.weight * seen.aoi_success * age_difference * age_sum
        return drift_plus_penalty(system, seen, index), memory
