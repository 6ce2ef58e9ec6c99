"""pfDPP that sees past the end of the frame."""

import numpy as np
from jaxtyping import Float

from aoi_jax.dp.feasibility import attainable
from aoi_jax.dp.optimum import optimum_bytes, solution_at, solution_at_targets
from aoi_jax.model.system import Shape, System
from aoi_jax.policies._interface import Footprint
from aoi_jax.policies.pfdpp import PfDPP

_INSIDE_EDGE = (
    0.999  # prices on the very edge of the feasible region are not unique, and can be huge
)


class Lookahead(PfDPP):
    """pfDPP with V times the optimum's relative values after each frame, and Z
    started at V times its price."""

    def _terminal_and_backlog(
        self, system: System
    ) -> tuple[Float[np.ndarray, "*between"], Float[np.ndarray, " deadline"]]:
        solution = solution_at_targets(system)
        inside = attainable(system, system.target / _INSIDE_EDGE) * _INSIDE_EDGE
        if not np.allclose(inside, solution.targets, rtol=1e-9):
            solution = solution_at(system, inside)
        return solution.cut.values[..., 0], system.V * solution.cut.prices

    def _footprint(self, shape: Shape) -> Footprint:
        needs = super()._footprint(shape)
        return needs._replace(fixed=needs.fixed + optimum_bytes(shape))
