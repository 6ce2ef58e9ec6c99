"""A user model and a channel that are defined outside the package.

Defining a channel registers it, so importing this module lets configs use the key `best`.
"""

import jax.numpy as jnp
import numpy as np

import aoi_jax
from aoi_jax.config.schema.channels import Channel
from tests.systems import aoi, config, deadline


class Periodic(aoi_jax.UserModel):
    """Takes a sample only at a frame's start, so a late delivery is already old.

    The state variable `held` is the number of slots since the sample was taken.
    """

    max_age: int

    def variables(self):
        return {"age": range(1, self.max_age + 1), "held": range(self.max_age)}

    def outcomes(self, state, action, delivered):
        age = jnp.minimum(state["age"], state["held"]) if delivered else state["age"]
        held = jnp.minimum(state["held"] + 1, self.max_age - 1)
        return {"age": jnp.minimum(age + 1, self.max_age), "held": held}

    def frame_start(self, state):
        return {"held": 0}

    def cost(self, state):
        return state["age"]


class Fading(Channel):
    """A channel with three states, where `best` is the probability of success in the best one."""

    best: float

    def matrix(self):
        return np.array([[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]])

    def success_by_state(self):
        return [0.1, 0.6, self.best]


# An AoI user on a `Fading` channel.
FADING = {"kind": "aoi", "channel": {"best": 0.95}}
# A system that uses both, beside built-in users with budgets.
ALL_TOYS = config(
    3, 4, FADING | {"kind": Periodic}, aoi(0.7, budget=0.6), deadline(2, 0.7, 0.8, 0.5, budget=1.2)
)
