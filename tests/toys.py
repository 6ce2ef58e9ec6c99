"""A source, a link and a constraint that are defined outside the package.

They extend the model as docs/contributing/architecture.md describes. Defining a class registers it,
so importing this module lets configs use the keys `periodic`, `best` and `losses`.
"""

import jax.numpy as jnp
import numpy as np

from aoi_jax.config.schema.channels import Channel
from aoi_jax.config.schema.users import AoIUser, DeadlineUser
from aoi_jax.model.constraints import Constraint
from aoi_jax.model.sources.at_will import AtWill
from aoi_jax.model.transitions import Axis, Gather, Reset, Shift
from tests.systems import aoi, config, deadline


class PeriodicUser(AoIUser):
    """Adds the key `periodic` to an AoI user's config."""

    periodic: bool = False


class Periodic(AtWill):
    """A source that takes a sample only at a frame's start, so a late delivery is already old.

    The state variable `held` is the number of slots since the sample was taken.
    """

    @classmethod
    def describes(cls, user):
        return getattr(user, "periodic", False)

    @classmethod
    def axes(cls, user, scenario):
        return Axis("age", 1, scenario.max_age), Axis("held", 0, scenario.max_age - 1)

    def after_delivery(self):
        age_of_sample = Gather(
            "age", lambda variables: jnp.minimum(variables["age"], variables["held"]) + 1
        )
        return [age_of_sample, Shift("held", 1)]

    def after_no_delivery(self):
        return [Shift("age", 1), Shift("held", 1)]

    def at_frame_start(self):
        return [Reset("held", 0)]


class Fading(Channel):
    """A channel with three states, where `best` is the probability of success in the best one."""

    best: float

    def matrix(self):
        return np.array([[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]])

    def success_by_state(self):
        return [0.1, 0.6, self.best]


class CarefulSensor(AoIUser):
    """Adds the key `losses` to an AoI user's config."""

    losses: float | None = None


class CarefulStream(DeadlineUser):
    """Adds the key `losses` to a deadline user's config."""

    losses: float | None = None


class Losses(Constraint):
    """Limits a user's mean number of failed transmissions in a frame."""

    key = column = "losses"
    at_least = False

    @staticmethod
    def usage(attempts, deliveries):
        return attempts - deliveries


# An AoI user on a `Fading` channel.
FADING = {"kind": "aoi", "channel": {"best": 0.95}}
# A system that uses all three parts.
ALL_TOYS = config(
    3, 4, FADING | {"periodic": True}, aoi(0.7, losses=0.2), deadline(2, 0.7, 0.8, 0.5, losses=0.3)
)
