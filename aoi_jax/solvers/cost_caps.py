"""Caps on the huge costs with which a model forbids a state, and a message about them.

Rounding leaves an error of about 1e-16 of the largest cost in every value. So a cost of 1e12 spoils
an optimum of about 1, even if the best policy never pays it. But no policy costs more if costs are
capped, so a lower bound under any cap holds for the true costs too. And if the best policy under a
cap avoids the capped states, it is the best under the true costs. So the solvers start with a low
cap, and raise it only while their solution pays it.

Costs here are weighted, and each array has those of one user's states.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from aoi_jax.errors import NotConverged
from aoi_jax.model.shape import Shape

_MIN_JUMP = 10  # The ordinary costs end where the next larger one is this many times as large.
_FIRST_CAP = 1e3  # times the largest ordinary cost
_CAP_GROWTH = 100
# No cap is needed unless a cost is this many times the largest ordinary one.
_HUGE_RATIO = _FIRST_CAP * _CAP_GROWTH


def can_forbid_states(shape: Shape) -> bool:
    """Return whether some cost is given state by state. One from a formula is paid as it grows."""
    return any(member.structure.age_cost in (None, "table") for member in shape.aoi_members)


def _ordinary_and_largest(costs: Iterable[np.ndarray]) -> tuple[float, float] | None:
    """Return the largest ordinary cost and the largest of all, or None if no cost is huge."""
    all_costs = np.concatenate([np.ravel(of_user) for of_user in costs])
    all_costs = all_costs[np.isfinite(all_costs)]
    sizes = np.unique(np.abs(all_costs[all_costs != 0]))
    before_jumps = sizes[:-1][sizes[1:] >= _MIN_JUMP * sizes[:-1]]
    if not len(before_jumps) or all_costs.max() <= _HUGE_RATIO * before_jumps[0]:
        return None
    return float(before_jumps[0]), float(all_costs.max())


def largest_ordinary_cost(costs: Iterable[np.ndarray]) -> float:
    """Return the largest cost below the huge ones. It is infinite if there are no huge ones."""
    found = _ordinary_and_largest(costs)
    return found[0] if found else np.inf


def cost_caps(costs: Iterable[np.ndarray]) -> list[float]:
    """Return the caps to try in turn. The last is infinite, and is usually the only one."""
    caps = []
    if found := _ordinary_and_largest(costs):
        ordinary, largest = found
        cap = _FIRST_CAP * ordinary
        while cap < largest:
            caps.append(cap)
            cap *= _CAP_GROWTH
    return [*caps, np.inf]


def cost_weights(in_objective: np.ndarray) -> np.ndarray:
    """Return each cost's weight in the objective, or 1 if it has none: it may be in a limit."""
    return np.where(in_objective > 0, in_objective, 1)


def capped(cost: np.ndarray, weight: float, cap: float) -> np.ndarray:
    """Lower a user's costs, before their weight, so that with it none is above the cap."""
    return np.minimum(cost, cap / weight) if weight > 0 else cost


@contextlib.contextmanager
def naming_huge_costs(costs: Callable[[], Iterable[np.ndarray]]) -> Iterator[None]:
    """If a solve fails in this context and some cost is huge, add that cause to its message."""
    try:
        yield
    except NotConverged as failure:
        if not (found := _ordinary_and_largest(costs())):
            raise
        ordinary, largest = found
        raise NotConverged(
            f"{failure} The cause is a cost of {largest:.3g} beside costs of {ordinary:.3g}, with"
            " their weights, which float64 cannot resolve together. Lower the large cost to"
            f" {_HUGE_RATIO * ordinary:.3g} or less."
        ) from None
