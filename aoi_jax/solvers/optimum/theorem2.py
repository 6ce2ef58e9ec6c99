"""The paper's Theorem 2: how far pfDPP can be from the optimum."""

from typing import NamedTuple

import numpy as np

from aoi_jax.model.system import System
from aoi_jax.solvers.bound import relaxation as relaxation


class Theorem2(NamedTuple):
    """Upper bounds on pfDPP's long-run `aoi` and mean Z at frame starts, with their constants."""

    aoi: float
    backlog: float
    B: float
    slack: float


def theorem2_bounds(system: System, optimal_aoi: float, capacity: float) -> Theorem2:
    """For an exact frame solve (C = delta = 0), one deadline user and a fixed frame length."""
    slots, V, users = system.shape.frame_length, float(system.V), system.shape.aoi_users
    target = float(system.target[0])
    B = (slots * (target / slots) ** 2 + slots * (slots - 1)) / 2
    slack = max(capacity - target, 0) / slots
    return Theorem2(
        aoi=optimal_aoi + B / (V * slots * users) if V > 0 else np.inf,
        backlog=(B + V * slots * users * optimal_aoi) / (slack * slots) if slack > 0 else np.inf,
        B=B,
        slack=slack,
    )
