"""Largest debt first (Hou, Borkar and Kumar, 2009), and otherwise the oldest AoI user.

Each slot goes to the user with the largest priority:

    Z                   for any user with Z >= 1,
    A / (2 max_age)     for any other AoI user,
    Z - 1               for any other deadline user.

Z is the user's debt: the virtual queue of its target, in packets. A is the age, and `max_age` is
its cap. A user who is two transmissions over its budget is passed over, and one whose channel is
seen to be off comes last.
"""

from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import debt_first_priorities


class DebtFirst(Planner):
    """Serves the user who is furthest behind its target, if by a whole packet; else the oldest."""

    ignores = ("V", "discount")
    supported_features = BUILT_IN_FEATURES - {"cost"}
    reacts_to_backlog = False  # once Z is above 1, its length makes no difference to the AoI users

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        urgency = seen.age / (2 * system.max_age)
        return debt_first_priorities(system, seen, urgency), memory
