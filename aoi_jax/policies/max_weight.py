"""The Max-Weight policy of Kadota et al. (2018)."""

from jaxtyping import PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import drift_plus_penalty


class MaxWeight(Planner):
    """Pick the largest drift of the squared ages, `V w p (A - z) (A + z + 2)`, against `Z p`.

    z is how long the update has waited: 0 without arrivals.
    """

    supported_features = BUILT_IN_FEATURES - {"cost"}

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        gained, both = seen.age - seen.waited, seen.age + seen.waited + 2
        drift = system.weight * seen.aoi_success * gained * both
        return drift_plus_penalty(system, seen, drift), memory
