"""The Whittle index in closed form, which is exact for channels without memory and no age cap.

A user that is served from age h on has the index `p G(h)`. Here p is the chance of success now, and

    G(h) = w (h E[cost(h + wait)] - cost(1) - ... - cost(h)),

where the wait for a delivery is geometric. That is the index of Kadota et al. (2018) for a linear
cost, of Tripathi and Modiano (2019) for others, and of Hsu (2018) for arrivals with no buffer.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import BUILT_IN_FEATURES, Shape
from aoi_jax.model.system import System, costs_by_age
from aoi_jax.policies.base.planner import Footprint, Planner
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.priorities import drift_plus_penalty

_NO_CHANCE = 1e-12


def whittle_index(
    weight: Float[AnyArray, " aoi"], success: Float[Array, " aoi"], age: Int[Array, " aoi"]
) -> Float[Array, " aoi"]:
    """`w p A (A + (2 - p) / p) / 2`, and 0 where a transmission cannot succeed."""
    return jnp.where(success > 0, weight * age * (success * (age - 1) + 2) / 2, 0)


def _index_table(system: System) -> Float[np.ndarray, "aoi states ages"]:
    links, costs = system.aoi_links, costs_by_age(system)[:, None]
    later = links.mean_success()[:, None] if system.knowledge == "current" else links.success
    chance = np.maximum(system.arrival[:, None] * later, _NO_CHANCE)
    # The cost at the first delivery after each age. It stays level beyond the cap, unless linear.
    aoi = system.shape.members[system.shape.deadline_users :]
    linear = np.array([["cost" not in member.features] for member in aoi])
    at_delivery = np.empty((*chance.shape, system.max_age))
    at_delivery[..., -1] = costs[..., -1] + linear / chance
    for age in range(system.max_age - 1, 0, -1):
        at_delivery[..., age - 1] = chance * costs[..., age] + (1 - chance) * at_delivery[..., age]
    worth = np.arange(1, system.max_age + 1) * at_delivery - costs.cumsum(axis=-1)
    return (system.weight[:, None] * links.success)[..., None] * worth.clip(0)


class Whittle(Planner):
    """Pick the largest of V times the Whittle index and `Z p`."""

    supported_features = BUILT_IN_FEATURES

    def unsupported_feature(self, shape: Shape) -> str | None:
        buffered = (
            "arrival" in own.features and "buffer" not in own.features for own in shape.members
        )
        return "buffer: latest" if any(buffered) else super().unsupported_feature(shape)

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        states = max(2, *(member.channel_states for member in shape.members))
        return Footprint(per_point=40 * shape.aoi_users * states * shape.max_age * _by_table(shape))

    def prepare(self, system: System) -> Policy:
        tabled = _by_table(system.shape)
        return _Tabled(_index_table(system).clip(max=1e37).astype("f4")) if tabled else self

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        index = whittle_index(system.weight, seen.aoi_success, seen.age)
        return drift_plus_penalty(system, seen, index), memory


def _by_table(shape: Shape) -> bool:
    return bool(shape.aoi_users and {"cost", "arrival", "knowledge"} & set(shape.features))


class _Tabled(Policy):
    index: Float[AnyArray, "aoi states ages"]

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        state = jnp.minimum(seen.aoi_state, self.index.shape[1] - 1)
        index = self.index[jnp.arange(len(self.index)), state, seen.age - 1]
        return drift_plus_penalty(system, seen, index), memory
