"""A source, a link and a constraint from outside the package, as the architecture page shows."""

import jax.numpy as jnp
import numpy as np

from aoi_jax.config.schema.channels import Channel
from aoi_jax.config.schema.users import AoIUser, DeadlineUser
from aoi_jax.model.constraints import Constraint
from aoi_jax.model.sources.at_will import AtWill
from aoi_jax.model.transitions import Axis, Gather, Reset, Shift
from tests.systems import aoi, config, deadline


class PeriodicUser(AoIUser):
    periodic: bool = False


class Periodic(AtWill):
    """Takes a sample only at each frame's start, so a late delivery is already old."""

    @classmethod
    def describes(cls, user):
        return getattr(user, "periodic", False)

    @classmethod
    def axes(cls, user, scenario):
        return Axis("age", 1, scenario.max_age), Axis("held", 0, scenario.max_age - 1)

    def after_delivery(self):
        fresher = Gather(
            "age", lambda variables: jnp.minimum(variables["age"], variables["held"]) + 1
        )
        return [fresher, Shift("held", 1)]

    def after_no_delivery(self):
        return [Shift("age", 1), Shift("held", 1)]

    def at_frame_start(self):
        return [Reset("held", 0)]


class Fading(Channel):
    """Three levels of fading, each with its own chance of success."""

    best: float

    def matrix(self):
        return np.array([[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0, 0.3, 0.7]])

    def success_by_state(self):
        return [0.1, 0.6, self.best]


class CarefulSensor(AoIUser):
    losses: float | None = None


class CarefulStream(DeadlineUser):
    losses: float | None = None


class Losses(Constraint):
    """At most so many failed transmissions a frame."""

    key = column = "losses"
    at_least = False

    @staticmethod
    def usage(attempts, deliveries):
        return attempts - deliveries


FADING = {"kind": "aoi", "channel": {"best": 0.95}}


ALL_TOYS = config(
    3, 4, FADING | {"periodic": True}, aoi(0.7, losses=0.2), deadline(2, 0.7, 0.8, 0.5, losses=0.3)
)
