"""The best stationary randomized policy (Kadota et al., 2018), with room for deadline users."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.dp.feasibility import shares_for_targets
from aoi_jax.model.dynamics import Observation, Priorities, numbers
from aoi_jax.model.system import AnyArray, System
from aoi_jax.policies._interface import Planner, Policy, draw


class Randomized(Planner):
    """Each deadline user gets the least share of slots that meets its target. AoI users split the
    rest, and the slots of empty queues, in proportion to `sqrt(w / p)`, with the long-run `p`."""

    def prepare(self, system: System) -> Policy:
        deadline = shares_for_targets(system)
        success = system.aoi_channels.stationary()
        aoi = np.sqrt(
            np.divide(system.weight, success, out=np.zeros(len(success)), where=success > 0)
        )
        return _Lottery(
            aoi=(aoi.cumsum() / (aoi.sum() or 1)).astype(np.float32),
            deadline=(deadline.cumsum() / max(deadline.sum(), 1)).astype(np.float32),
        )


class _Lottery(Policy):
    aoi: Float[AnyArray, " aoi"]  # cumulative shares
    deadline: Float[AnyArray, " deadline"]

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        _, deadline_numbers = numbers(system.shape)
        aoi_wins = jnp.arange(len(self.aoi)) == draw(self.aoi, seen.coins[1])
        deadline_wins = deadline_numbers == draw(self.deadline, seen.coins[0])
        return Priorities(aoi=1 + aoi_wins, deadline=3 * deadline_wins), memory
