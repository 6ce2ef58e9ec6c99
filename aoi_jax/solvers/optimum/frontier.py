"""The optimal AoI as all targets grow together, from zero to the edge of the feasible region."""

import numpy as np

from aoi_jax.config.schema import distributions
from aoi_jax.errors import NotConverged
from aoi_jax.model.system import ByConstraint, System, with_bounds
from aoi_jax.solvers.feasibility.verdict import headroom, scaled_targets
from aoi_jax.solvers.optimum.best_response import Response
from aoi_jax.solvers.optimum.constrained import Problem, Solution, solve_all
from aoi_jax.solvers.result import Result

DEFAULT_POINTS = 41  # on a frontier, by default
# Each point starts from the latest responses of an earlier one, and keeps at most this many.
_MAX_RESPONSES_PER_CONSTRAINT = 20

# The bounds of each point, with its optimum or the reason why it has none.
Curve = list[tuple[ByConstraint, Result[Solution]]]


def with_normalised_targets(system: System) -> System:
    """Scale the targets so that the largest is 1, since a frontier depends only on their ratios.

    If all targets are 0, they take the ratios of the users' arrivals in a frame. Only simple
    users are sure to have arrivals, so with any others they become equal.
    """
    shape = system.shape
    bounds = system.bounds
    is_target = shape.signs > 0
    if not bounds[is_target].any() and not shape.is_simple:
        bounds[is_target] = 1
    elif not bounds[is_target].any():
        aoi_users_with_target = [
            constraint.user - shape.deadline_users
            for constraint in shape.constraints
            if constraint.kind.at_least and constraint.user >= shape.deadline_users
        ]
        updates = system.arrival[aoi_users_with_target] * system.mean_length
        bounds[is_target] = np.append(distributions.mean(system.packet_distribution), updates)
    # Rounding gives the same store key to targets that are multiples of each other.
    bounds[is_target] = np.round(bounds[is_target] / bounds[is_target].max(), 12)
    return with_bounds(system, bounds)


def trace_frontier(system: System, points: int = DEFAULT_POINTS, batch_size: int = 1) -> Curve:
    """Solve for the optimum at each point of the frontier, `batch_size` points at a time."""
    system = with_normalised_targets(system)
    feasibility = headroom(system, precise=True, force_exact=True)
    if feasibility.limits_unmet:
        raise NotConverged("there is no frontier, since no policy meets every aoi_limit.")
    edge = scaled_targets(system, system.bounds, feasibility.lower)
    # The curve steepens towards the edge, so the points lie closer together there.
    shares = 1 - np.linspace(1, 0, points) ** 2
    bounds_by_point = [scaled_targets(system, edge, share) for share in shares]

    curve: Curve = []
    known: tuple[Response, ...] = ()
    for start in range(0, points, batch_size):
        batch = bounds_by_point[start : start + batch_size]
        results = solve_all([Problem(system, bounds, known) for bounds in batch], batch_size)
        for bounds, result in zip(batch, results, strict=True):
            curve.append((result.value.bounds if result.value else bounds, result))
        if last := results[-1].value:
            known = last.responses[-_MAX_RESPONSES_PER_CONSTRAINT * len(edge) :]
    return curve


def describe_failures(curve: Curve) -> str:
    """Return a sentence that names the points without an optimum, or "" if there are none."""
    failed = [(bounds, result.reason) for bounds, result in curve if not result.value]
    if not failed:
        return ""
    places = "; ".join(", ".join(f"{bound:.6g}" for bound in bounds) for bounds, _ in failed)
    _, first_reason = failed[0]
    return f"the frontier is empty at throughput {places}, since {first_reason}"
