"""The greedy policy, which is the baseline of most papers. It serves the AoI user with the largest

    w cost(A),

where w is the user's weight, A its age, and `cost` its cost function (by default, A itself). Users
whose cost is 0 are ranked by age. Targets and budgets are handled as in `debt_first`, so a user who
is a whole packet behind its target comes first.
"""

from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import debt_first_priorities

# This is close to the smallest normal float32, so adding it matters only where the rest is 0.
_TINY = 1e-37


class Greedy(Planner):
    """Works like `debt_first`, but ranks the AoI users by their weighted cost."""

    ignores = ("V", "discount")
    supported_features = BUILT_IN_FEATURES
    reacts_to_backlog = False

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        # The division keeps the urgency between 0 and 1/2, as `debt_first_priorities` requires.
        scaled_cost = system.weight * system.cost(seen.age) / (2 * system.largest_cost + _TINY)
        urgency = scaled_cost + _TINY * seen.age
        return debt_first_priorities(system, seen, urgency), memory
