"""The largest cost first, the baseline of most papers."""

from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import debt_first_priorities

_NEXT_TO_NOTHING = 1e-37


class Greedy(Planner):
    """As `debt_first`, with AoI users ranked by `w cost(A)`, and by age where that is 0."""

    ignores = ("V", "discount")
    supported_features = BUILT_IN_FEATURES
    reacts_to_backlog = False

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        share = system.weight * system.cost(seen.age) / (2 * system.largest_cost + _NEXT_TO_NOTHING)
        return debt_first_priorities(system, seen, share + _NEXT_TO_NOTHING * seen.age), memory
