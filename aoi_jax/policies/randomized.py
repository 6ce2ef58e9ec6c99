"""The best stationary randomized policy (Kadota et al., 2018), with room for deadline users."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.model.actions import Priorities, numbers
from aoi_jax.model.chance import AnyArray
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.optima.workload import shares_for_targets
from aoi_jax.scheduling.planner import Planner
from aoi_jax.scheduling.policy import Policy
from aoi_jax.scheduling.scheduler import toss


class Randomized(Planner):
    """Each deadline user gets the least share of slots that meets its target. AoI users split the
    rest, and the slots of empty queues, in proportion to `sqrt(w / p)`, with the long-run `p`."""

    ignores = ("V", "discount")
    has_feedback = False

    def prepare(self, system: System) -> Policy:
        deadline = shares_for_targets(system)
        success = system.aoi_channels.stationary()
        aoi = np.sqrt(system.weight / np.where(success > 0, success, np.inf))
        return _Lottery(
            aoi=(aoi.cumsum() / (aoi.sum() or 1)).astype(np.float32),
            deadline=(deadline.cumsum() / max(deadline.sum(), 1)).astype(np.float32),
        )


class _Lottery(Policy):
    aoi: Float[AnyArray, " aoi"]  # cumulative shares
    deadline: Float[AnyArray, " deadline"]

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        aoi_wins = jnp.arange(len(self.aoi)) == toss(self.aoi, seen.coins[1])
        deadline_wins = numbers(system.shape.kinds[1]) == toss(self.deadline, seen.coins[0])
        return Priorities(aoi=1 + aoi_wins, deadline=3 * deadline_wins), memory
