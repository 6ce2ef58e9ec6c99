"""Largest debt first (Hou, Borkar and Kumar, 2009), then oldest first."""

from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import debt_first_priorities


class DebtFirst(Planner):
    """A user that is a whole packet behind its target, largest Z first; else the oldest."""

    ignores = ("V", "discount")
    supported_features = BUILT_IN_FEATURES - {"cost"}
    reacts_to_backlog = False  # beyond Z = 1, the level makes no difference to AoI users

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        return debt_first_priorities(system, seen, seen.age / (2 * system.max_age)), memory
