"""The optimal AoI as all targets grow together, from zero to the edge of the feasible region."""

import numpy as np

from aoi_jax.config.schema import distributions
from aoi_jax.errors import NotConverged
from aoi_jax.model.system import ByConstraint, System, with_bounds
from aoi_jax.solvers.feasibility.verdict import headroom, scaled_targets
from aoi_jax.solvers.optimum.best_response import Response
from aoi_jax.solvers.optimum.constrained import Problem, Solution, solve_all

POINTS = 41


def along_direction(system: System) -> System:
    """Only the proportions of the targets matter. With none set, those of the arrivals are used."""
    bounds, targets = system.bounds, system.shape.signs > 0
    if not bounds[targets].any():
        aoi = [
            own.user - system.shape.deadline_users
            for own in system.shape.constraints
            if own.at_least
        ]
        updates = system.arrival[[user for user in aoi if user >= 0]] * system.mean_length
        bounds[targets] = np.append(distributions.mean(system.packet_distribution), updates)
    bounds[targets] = np.round(bounds[targets] / bounds[targets].max(), 12)
    return with_bounds(system, bounds)


def trace_frontier(
    system: System, points: int = POINTS, width: int = 1
) -> list[tuple[ByConstraint, Solution | NotConverged]]:
    """Each point's bounds, with its optimum or the reason for having none."""
    system, results, known = along_direction(system), [], tuple[Response, ...]()
    factor = headroom(system, precise=True, force_exact=True).lower
    edge = scaled_targets(system, system.bounds, factor)
    # The curve steepens towards the edge, so the points crowd there.
    bounds = [scaled_targets(system, edge, share) for share in 1 - np.linspace(1, 0, points) ** 2]
    for start in range(0, points, width):
        problems = [Problem(system, own, known) for own in bounds[start : start + width]]
        results += solve_all(problems, width)
        known = getattr(results[-1], "responses", known)[-20 * len(edge) :]
    both = zip(bounds, results, strict=True)
    return [(getattr(result, "bounds", asked), result) for asked, result in both]


def failures(curve: list[tuple[ByConstraint, Solution | NotConverged]]) -> str:
    """A sentence on the points that have no optimum; empty if all have."""
    failed = [(bounds, result) for bounds, result in curve if isinstance(result, NotConverged)]
    where = "; ".join(", ".join(f"{own:.6g}" for own in bounds) for bounds, _ in failed)
    return f"the frontier is empty at throughput {where}, since {failed[0][1]}" if failed else ""
