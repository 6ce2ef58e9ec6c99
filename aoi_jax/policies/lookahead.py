"""pfDPP that sees past the end of the frame."""

import numpy as np

from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Footprint
from aoi_jax.policies.pfdpp import PfDPP
from aoi_jax.solvers.feasibility.verdict import attainable
from aoi_jax.solvers.optimum.constrained import (
    optimum_bytes,
    or_raise,
    problem_at,
    solution,
    solve_all,
)

_INSIDE_EDGE = 0.999  # on the very edge of the feasible region, prices can be any huge number


class Lookahead(PfDPP):
    """A frame ends on V times the optimum's relative values. Z starts at V times its price."""

    def terminal_and_backlog(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        best, share = solution(system), np.where(system.shape.signs > 0, _INSIDE_EDGE, 1)
        inside = attainable(system, system.bounds / share) * share
        if not np.allclose(inside, best.bounds, rtol=1e-9):
            best = or_raise(*solve_all([problem_at(system, inside)]))
        return best.cut.values[..., 0], system.V * best.cut.prices

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        needs = super().footprint(shape, on_gpu)
        return needs._replace(fixed=needs.fixed + optimum_bytes(shape))
