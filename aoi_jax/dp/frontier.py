"""The optimal AoI as all targets grow together, from zero to the edge of the feasible region."""

import numpy as np

from aoi_jax.dp.feasibility import headroom
from aoi_jax.dp.optimum import Solution, solve_targets
from aoi_jax.model import laws
from aoi_jax.model.system import System, with_values

POINTS = 41


def along_direction(system: System) -> System:
    """Only the proportions of the targets matter. With none set, those of the arrivals are used."""
    direction = system.target if system.target.any() else laws.mean(system.packet_law)
    return with_values(system, target=np.round(direction / direction.max(), 12))


def trace_frontier(system: System, points: int = POINTS) -> list[Solution]:
    system = along_direction(system)
    edge = system.target * headroom(system, precise=True, force_exact=True).lower
    solutions: list[Solution] = []
    # The curve steepens towards the edge, so the points crowd there.
    for share in 1 - np.linspace(1, 0, points) ** 2:
        known = solutions[-1].responses[-20 * len(edge) :] if solutions else ()
        solutions.append(solve_targets(system, share * edge, known))
    return solutions
