"""The optimal AoI as all targets grow together, from zero to the edge of the feasible region."""

import numpy as np

from aoi_jax.model.system import System, with_bounds
from aoi_jax.optima.cutting_planes import Problem, Solution, or_raise, solve_all
from aoi_jax.optima.feasibility import headroom, scaled_targets
from aoi_jax.schema import laws

POINTS = 41


def along_direction(system: System) -> System:
    """Only the proportions of the targets matter. With none set, those of the arrivals are used."""
    bounds, targets = system.bounds, system.shape.signs > 0
    if not bounds[targets].any():
        bounds[: len(system.target)] = laws.mean(system.packet_law)
    bounds[targets] = np.round(bounds[targets] / bounds[targets].max(), 12)
    return with_bounds(system, bounds)


def trace_frontier(system: System, points: int = POINTS, width: int = 1) -> list[Solution]:
    system = along_direction(system)
    factor = headroom(system, precise=True, force_exact=True).lower
    edge = scaled_targets(system, system.bounds, factor)
    solutions: list[Solution] = []
    # The curve steepens towards the edge, so the points crowd there.
    bounds = [scaled_targets(system, edge, share) for share in 1 - np.linspace(1, 0, points) ** 2]
    for start in range(0, points, width):
        known = solutions[-1].responses[-20 * len(edge) :] if solutions else ()
        problems = [Problem(system, own, known) for own in bounds[start : start + width]]
        solutions += map(or_raise, solve_all(problems, width))
    return solutions
