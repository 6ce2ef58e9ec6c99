"""The optimal AoI as all targets grow together, from zero to the edge of the feasible region."""

import numpy as np

from aoi_jax.config.schema import distributions
from aoi_jax.errors import NotConverged
from aoi_jax.model.system import ByConstraint, System, with_bounds
from aoi_jax.solvers.feasibility.verdict import headroom, scaled_targets
from aoi_jax.solvers.optimum.constrained import Problem, Solution, solve_all
from aoi_jax.solvers.optimum.response import Response

DEFAULT_POINTS = 41  # on a frontier, by default
# Each point starts from the latest responses of an earlier one, and keeps at most this many.
_MAX_RESPONSES_PER_CONSTRAINT = 20

# The bounds of each point, with its optimum or the reason why it has none.
Curve = list[tuple[ByConstraint, Solution | NotConverged]]


def with_normalised_targets(system: System) -> System:
    """Scale the targets so that the largest is 1, since a frontier depends only on their ratios.

    If all targets are 0, they take the ratios of the users' arrivals in a frame. A user model
    need not have arrivals, so with models they become equal.
    """
    shape = system.shape
    bounds = system.bounds
    is_target = shape.signs > 0
    if not bounds[is_target].any() and shape.has_models:
        bounds[is_target] = 1
    elif not bounds[is_target].any():
        aoi_users_with_target = [
            constraint.user - shape.deadline_users
            for constraint in shape.constraints
            if constraint.at_least and constraint.user >= shape.deadline_users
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
            curve.append((result.bounds if isinstance(result, Solution) else bounds, result))
        if isinstance(last := results[-1], Solution):
            known = last.responses[-_MAX_RESPONSES_PER_CONSTRAINT * len(edge) :]
    return curve


def describe_failures(curve: Curve) -> str:
    """Return a sentence that names the points without an optimum, or "" if there are none."""
    failed = [(bounds, result) for bounds, result in curve if isinstance(result, NotConverged)]
    if not failed:
        return ""
    places = "; ".join(", ".join(f"{bound:.6g}" for bound in bounds) for bounds, _ in failed)
    _, first_error = failed[0]
    return f"the frontier is empty at throughput {places}, since {first_error}"
