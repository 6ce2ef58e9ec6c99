"""Theorem 2 of Fountoulakis et al. (arXiv 2109.04784): how far pfDPP can be from the optimum.

With T slots in a frame, N AoI users, a target q and a largest feasible target q_max,

    aoi     <= optimum + B / (V T N)
    backlog <= (B + V T N optimum) / (slack T),

where B = (T (q/T)^2 + T (T - 1)) / 2 and slack = (q_max - q) / T.
"""

from typing import NamedTuple

import numpy as np

from aoi_jax.model.system import System


class Theorem2(NamedTuple):
    """The bounds of the paper's Theorem 2 on pfDPP, and their constants.

    Attributes:
        aoi: An upper bound on the long-run `aoi`. It is infinite at V = 0.
        backlog: An upper bound on the mean virtual queue Z at the start of a frame. It is infinite
            if there is no slack.
        B: The constant in the bound on a frame's Lyapunov drift.
        slack: The largest feasible target less the actual one, per slot.
    """

    aoi: float
    backlog: float
    B: float
    slack: float


def theorem2_bounds(system: System, optimal_aoi: float, capacity: float) -> Theorem2:
    """Return the bounds for one deadline user, whose largest feasible target is `capacity`.

    They assume a fixed frame length, and that each frame is solved exactly (the paper's
    C = delta = 0).
    """
    slots = system.shape.frame_length
    users = system.shape.aoi_users
    V = float(system.V)
    target = float(system.target[0])
    B = (slots * (target / slots) ** 2 + slots * (slots - 1)) / 2
    slack = max(capacity - target, 0) / slots
    return Theorem2(
        aoi=optimal_aoi + B / (V * slots * users) if V > 0 else np.inf,
        backlog=(B + V * slots * users * optimal_aoi) / (slack * slots) if slack > 0 else np.inf,
        B=B,
        slack=slack,
    )
