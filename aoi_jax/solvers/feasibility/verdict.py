"""Can any policy meet the constraints? Exactly where that fits, else by necessary conditions."""

from typing import NamedTuple

import numpy as np

from aoi_jax.compiler.runtime import with_float64
from aoi_jax.model.building import constrained_subsystem
from aoi_jax.model.system import ByConstraint, System, with_bounds, with_values
from aoi_jax.solvers.bound.relaxation import covers, most_of_targets
from aoi_jax.solvers.feasibility import workload
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.column_generation import best_mixture
from aoi_jax.solvers.optimum.best_response import Request, respond

MET = 1e-9  # a bound that is missed by less than this share counts as met
MOST_WORK = 1_000_000  # cells times choices, of the constrained users, for the exact test
_ROUNDS_PER_CONSTRAINT = 150


class Headroom(NamedTuple):
    """Bounds on the largest factor by which all targets together can be multiplied.

    Targets here are all lower bounds on usage. Upper bounds stay as they are.
    """

    lower: float
    upper: float

    @property
    def infeasible(self) -> bool:
        return self.upper < 1 - MET


@with_float64
def _cutting_planes(system: System, upper: float, enough: float) -> Headroom:
    """Mix the policies with the most priced usage, until the bounds meet or `lower >= enough`."""
    bounds, limited = system.bounds, system.shape.signs < 0
    wanted, size = ~limited & (bounds > 0), np.where(bounds > 0, bounds, 1)
    rows, prices, lower = wanted | limited, wanted / size, 0.0
    usages = [np.zeros(len(bounds))] * bool(limited.any())  # idling keeps any upper bound
    for _ in range(_ROUNDS_PER_CONSTRAINT * rows.sum()):
        (response,) = respond([Request(system, prices)])
        usages.append(response.usage)
        most = prices @ (bounds * limited) - response.floor
        upper = min(upper, most / (prices @ (bounds * wanted)))
        if upper <= 0:
            return Headroom(0.0, 0.0)
        shares = np.array(usages).T / size[:, None]
        surplus = np.where(limited[:, None], shares + (bounds > 0)[:, None], shares / upper - 1)
        shortfall = wanted[rows, None].astype(float)
        weights, duals = best_mixture(np.zeros(len(usages)), surplus[rows], np.ones(1), shortfall)
        lower = max(lower, (shares[wanted] @ weights).min())
        if lower >= min(enough, upper * (1 - MET / 10)) or not duals[wanted[rows]].any():
            break
        prices = np.zeros(len(bounds))
        prices[rows] = duals / size[rows] * np.where(limited[rows], upper, 1)
    return Headroom(min(lower, upper), upper)


def has_closed_form(system: System) -> bool:
    """Whether `headroom` needs no dynamic program."""
    targets = np.count_nonzero(system.bounds * system.shape.signs > 0)
    lower = (usage for usage in system.shape.constraints if usage.at_least)
    extended = (system.shape.members[usage.user].features for usage in lower)
    return targets == 0 or (targets == 1 and not system.shape.system_features and not any(extended))


def is_exact(system: System) -> bool:
    """Whether `headroom` can afford the exact test."""
    grid = Grid.reachable(constrained_subsystem(system).shape)
    return grid.within_limits and grid.cells * grid.action_count <= MOST_WORK


def headroom(system: System, *, precise: bool = False, force_exact: bool = False) -> Headroom:
    """Unless `precise`, stop as soon as the targets are shown to be feasible."""
    if not (system.bounds * system.shape.signs > 0).any():
        return Headroom(np.inf, np.inf)
    system = with_values(constrained_subsystem(system), discount=1)
    basic = not system.shape.features
    wanted = system.bounds * system.shape.signs > 0
    if basic:
        upper = float((workload.capacity_alone(system)[wanted] / system.bounds[wanted]).min())
    else:
        upper = workload.attempts_bound(system)
    if has_closed_form(system) or upper == 0:
        return Headroom(upper, upper)
    exact = force_exact or is_exact(system)
    if basic and not exact:
        upper = min(upper, workload.workload_bound(system))
    if basic and not precise and upper > 1 and workload.shares_for_targets(system).sum() <= 1:
        return Headroom(1.0, upper)
    if exact:
        return _cutting_planes(system, upper, np.inf if precise else 1.0)
    share = most_of_targets(system) if covers(system.shape) else 1
    return Headroom(0.0, min(upper, share) if share < 1 else upper)


def scaled_targets(system: System, bounds: ByConstraint, factor: float) -> ByConstraint:
    return np.where(system.shape.signs > 0, bounds * factor, bounds)


def attainable(system: System, bounds: ByConstraint) -> ByConstraint:
    """The bounds, with any infeasible targets scaled back to the edge of the feasible region."""
    factor = headroom(with_bounds(system, bounds), force_exact=True).lower
    return scaled_targets(system, bounds, min(1.0, factor))
