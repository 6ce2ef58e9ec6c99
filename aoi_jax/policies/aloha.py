"""Slotted ALOHA, and threshold ALOHA (Yavascan and Uysal, arXiv:2007.09197).

In each slot, a user whose age is at least `threshold` sends with probability `p`, whatever the
others do. A user without an age, such as a deadline user, sends with probability `p` whenever it
has something to send. Targets, budgets and limits change nothing. With a `UserModel`, a user sends
in the way that `base/baseline_sending.py` prefers.
"""

from typing import Annotated, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from pydantic import Field

from aoi_jax.config.schema.values import Number, Probability
from aoi_jax.model.actions import Priorities
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.policies.base.baseline_sending import baseline_sending
from aoi_jax.policies.base.planner import Planner
from aoi_jax.policies.base.policy import Policy


class Aloha(Planner):
    """Lets each user send at random, under `access: random`.

    Attributes:
        p: The probability of sending. By default it is `transmissions` over the number of users.
        threshold: The least age at which a user sends.
    """

    ignores = ("V", "discount")
    supports_any_model = True
    supported_access = ("random",)
    reacts_to_backlog = False
    p: Probability | None = None
    threshold: Annotated[Number, Field(ge=0)] = 1.0

    def refusal(self, system: System) -> str | None:
        if self.threshold > 1 and not system.shape.age_axes:
            return (
                "the threshold would have no effect, since no user has a state variable called"
                " 'age'. Remove it, or give your model's variable that name."
            )
        for user, axis in system.shape.age_axes.items():
            if self.threshold > max(axis.last, 1):
                return (
                    f"the threshold {self.threshold:g} is above the age cap of {axis.last}, so"
                    f" {{{user}}} would never send. Raise max_age, or lower the threshold."
                )
        return None

    def prepare(self, system: System) -> Policy:
        shape = system.shape
        p = shape.transmissions / shape.users if self.p is None else self.p
        aoi_users, _ = shape.users_by_kind
        # A user without an age is seen to have the age 0.
        thresholds = np.where(np.isin(aoi_users, shape.users_with_age), self.threshold, 0)
        return _SendsAtRandom(np.array(p, np.float32), thresholds.astype(np.float32))


class _SendsAtRandom(Policy):
    """The part that runs in each slot."""

    p: Float[AnyArray, ""]
    thresholds: Float[AnyArray, " aoi"]

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Any, PyTree]:
        is_old_enough = seen.age.astype(jnp.float32) >= self.thresholds
        probabilities = Priorities(jnp.where(is_old_enough, self.p, 0), self.p)
        if not system.shape.has_models:
            return probabilities, memory
        way = baseline_sending(system, seen).way
        deadline_users = system.shape.deadline_users
        return probabilities.using(way[deadline_users:], way[:deadline_users]), memory
