"""The greedy policy, which is the baseline of most papers. It serves the AoI user with the largest

    w cost(A),

where w is the user's weight, A its age, and `cost` its cost function (by default, A itself). Users
whose cost is 0 are ranked by age. Targets and budgets are handled as in `debt_first`, so a user who
is a whole packet behind its target comes first.

With user models, it is the weighted cost of the user's state, whatever its sign. Limits on AoI are
ignored, and `base/baseline_sending.py` says how a user sends.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from aoi_jax.model.observation import Observation
from aoi_jax.model.selection import TIE_TOLERANCE
from aoi_jax.model.shape import BUILT_IN_FEATURES
from aoi_jax.model.system import System
from aoi_jax.policies.base.baseline_sending import baseline_sending
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.priorities import debt_first_priorities

# This is close to the smallest normal float32, so adding it matters only where the rest is 0.
_TINY = 1e-37
_LEAST_URGENCY = 1e-30  # of an AoI user with a model. Deadline users have room below it.


def _priorities_of_models(system: System, seen: Observation) -> Float[Array, " users"]:
    """Rank the users as `debt_first_priorities` does, with priorities that are all above 0."""
    priority = _TINY * (1 + seen.backlog)
    if system.shape.aoi_users:
        sources: list[Any] = [group.source for group in system.groups]
        costs = [
            source.for_each_user(lambda state: state.cost, variables)
            for source, variables in zip(sources, seen.variables, strict=True)
        ]
        cost = system.weight * system.gather_users(system.shape.users_by_kind[0], costs)
        cost -= jnp.minimum(cost.min(), 0)
        urgency = cost / (2 * cost.max() + _TINY) + _LEAST_URGENCY * jnp.maximum(1 + seen.age, 1)
        priority = jnp.concatenate([priority, urgency])
    backlog = jnp.concatenate([seen.backlog, seen.aoi_backlog])
    return jnp.where(backlog >= 1 - TIE_TOLERANCE, backlog, priority)


class Greedy(Planner):
    """Works like `debt_first`, but ranks the AoI users by their weighted cost."""

    ignores = ("V", "discount")
    supported_features = BUILT_IN_FEATURES
    supports_user_models = True
    reacts_to_backlog = False

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Any, PyTree]:
        if system.shape.has_models:
            priority = _priorities_of_models(system, seen)
            return baseline_sending(system, seen).by_priority(system, priority), memory
        # The division keeps the urgency between 0 and 1/2, as `debt_first_priorities` requires.
        scaled_cost = system.weight * system.cost(seen.age) / (2 * system.largest_cost + _TINY)
        urgency = scaled_cost + _TINY * seen.age
        return debt_first_priorities(system, seen, urgency), memory
