"""The lower bound and the proof of infeasibility, for a system of user models.

Idling keeps every budget. So only targets and limits on the cost can be out of reach, and only
their rows get a shortfall in the master problem.
"""

import copy
from typing import NamedTuple

import numpy as np

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.errors import NotConverged
from aoi_jax.model.identity import problem_key
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.solvers.bound.conflicts import rough_list_prices
from aoi_jax.solvers.bound.dual import ByRow, SubproblemSolution
from aoi_jax.solvers.bound.dual_search import (
    MIN_ROW_SCALE,
    ONE_PRICE,
    Columns,
    MasterProblem,
    Progress,
    maximise_dual,
)
from aoi_jax.solvers.bound.models.arms import COST
from aoi_jax.solvers.bound.models.dual import ModelDual
from aoi_jax.solvers.bound.models.proof import cost_size
from aoi_jax.solvers.bound.models.sizes import why_too_large
from aoi_jax.solvers.cost_caps import cost_caps, naming_huge_costs
from aoi_jax.storage.memo import Memo

_MAX_ROUNDS = 200
# The master's penalty for missing a whole bound, in typical costs. It caps the prices, so it is
# higher once the bounds have been checked for feasibility.
_INFEASIBILITY_PENALTY = 1e5
_INFEASIBILITY_PENALTY_AFTER_CHECK = 1e8
# Where only targets may give way, missing a limit costs this many times as much as missing them.
_LIMIT_PENALTY = 1e4
_MAX_SHORTFALL = 1e-7  # A bound that is missed by no more than this share counts as met.
_INSIDE_EDGE = 1e-6  # Infeasible bounds are loosened by this share more than they must be.
_MAX_UNPROVED_SHARE = 1e-4  # of an arm's `cost_size`
# A proof of infeasibility must exceed this share of its terms, which allows for their rounding.
_ROUNDING = 1e-12
_NEGLIGIBLE_RISE = 1e-6  # A cap on costs is high enough if the next adds no more than this share.
_UNPROVED = (
    "the lower bound could not be proved. One user's MDP has several recurrent classes, or takes so"
    " long to forget its start that its long-run value is out of reach. Check its model for states"
    " that it leaves only very rarely."
)
relaxations = Memo(4)


class ModelRelaxation(NamedTuple):
    """A system's relaxation, and how far the search for its prices has come."""

    dual: ModelDual
    bounds: ByConstraint  # those asked for, loosened if they are infeasible
    progress: Progress
    idling: SubproblemSolution
    value_under_lower_cap: float = 0  # This gives the scale of the cost if a huge one is paid.


def _can_be_missed(dual: ModelDual) -> np.ndarray:
    return (dual.signs > 0) | (dual.signal_of_row == COST)


def _first_progress(dual: ModelDual, idling: SubproblemSolution, prices: ByRow) -> Progress:
    """Return two columns for each block: to idle, which is never dropped, and a best policy."""
    at_prices = dual.solve(prices, near=idling)
    columns = Columns.for_each_block(idling.cost, idling.usage, permanent=True)
    return Progress(
        at_prices, columns.join(Columns.for_each_block(at_prices.cost, at_prices.usage))
    )


def _least_shortfall(
    dual: ModelDual, idling: SubproblemSolution, required: ByRow, direction: ByRow
) -> tuple[float, float]:
    """Bound the least s for which the rows can reach `required - s * direction`.

    The search leaves out the objective. A policy that reaches those rows then costs 0, so by weak
    duality `g(prices) - s * prices @ direction <= 0`.

    Returns:
        A proved lower bound on s, which may be infinite, and the s that the best mixture needs.
    """
    from scipy import sparse  # slow to import

    dual = copy.copy(dual)
    dual.objective = 0 * dual.objective
    sizes = np.abs(required).clip(MIN_ROW_SCALE)
    is_firm = _can_be_missed(dual) & (direction == 0)
    own_shortfalls = sparse.diags_array(sizes / _LIMIT_PENALTY, format="csc")[:, is_firm]
    shortfalls = sparse.hstack([sparse.csc_array(direction[:, None]), own_shortfalls], "csc")
    problem = MasterProblem(required, shortfalls, penalty=1, typical_cost=1)
    first_prices = _can_be_missed(dual) / sizes / _can_be_missed(dual).sum()
    start = _first_progress(dual, dual.summed(idling.prices, idling.values), first_prices)
    progress = maximise_dual(dual, problem, start, ONE_PRICE, _MAX_ROUNDS)

    prices = progress.best.prices
    value = dual.value(dual.proven_costs(progress.best), prices, required)
    value -= _ROUNDING * prices @ sizes
    if value <= 0:
        return 0.0, progress.shortfall
    return (value / (prices @ direction) if prices @ direction else np.inf), progress.shortfall


@on_cpu_in_float64
def max_share_of_targets(system: System) -> float:
    """Return an upper bound on the share of all targets that can be met together, at most 1.

    Budgets and limits stay as they are. If they alone cannot be met, the share is 0.
    """
    has_limits = any(usage.signal == "cost" for usage in system.shape.constraints)
    has_targets = (system.bounds * (system.shape.signs > 0)).any()
    if not (has_limits or has_targets) or why_too_large(system):
        return 1.0
    dual = ModelDual(system)
    required = dual.required(system.bounds)
    shortfall, _ = _least_shortfall(dual, dual.idling(), required, required * (dual.signs > 0))
    return max(1 - shortfall, 0.0)


def _loosened(relaxation: ModelRelaxation, bounds: ByConstraint) -> ByConstraint:
    """Lower all targets and raise all limits by one share, until the relaxation can meet them."""
    dual = relaxation.dual
    is_limit = dual.signal_of_row[dual.row_of_constraint] == COST
    is_target = dual.system.shape.signs > 0
    # A limit can be 0, so it moves by a share of a step in its cost if that is larger.
    cost_steps = dual.mean_length * dual.row_units()[dual.row_of_constraint]
    change = is_limit * np.maximum(np.abs(bounds), cost_steps) - is_target * bounds
    required = dual.required(bounds)
    direction = required - dual.required(bounds + change)
    _, share = _least_shortfall(dual, relaxation.idling, required, direction)
    loosened = bounds + (share + _INSIDE_EDGE) * change
    return np.where(is_target, loosened.clip(0), loosened)


def _search_from(
    start: ModelRelaxation, bounds: ByConstraint, checked: bool = False
) -> ModelRelaxation:
    """Search for the best prices under some bounds.

    If the result misses a bound, the bounds are loosened as far as the relaxation needs, and the
    search is repeated. `checked` says that this has already been done.
    """
    from scipy import sparse

    dual = start.dual
    required = dual.required(bounds)
    one_step_each = dual.mean_length * dual.users_per_arm @ (dual.objective * dual.units).sum(1)
    first_cost = np.abs(start.progress.best.cost).sum()
    typical_cost = max(first_cost, one_step_each, start.value_under_lower_cap) or 1.0
    sizes = np.abs(required).clip(MIN_ROW_SCALE)
    shortfalls = sparse.diags_array(sizes, format="csc")[:, _can_be_missed(dual)]
    penalty = _INFEASIBILITY_PENALTY_AFTER_CHECK if checked else _INFEASIBILITY_PENALTY
    problem = MasterProblem(required, shortfalls, penalty * typical_cost, typical_cost)
    progress = maximise_dual(dual, problem, start.progress, ONE_PRICE, _MAX_ROUNDS)
    if progress.shortfall > _MAX_SHORTFALL and not checked:
        return _search_from(start, _loosened(start, bounds), checked=True)
    return start._replace(bounds=bounds, progress=progress)


def _first_search(
    dual: ModelDual, bounds: ByConstraint, value_under_lower_cap: float = 0
) -> ModelRelaxation:
    idling = dual.idling()
    # Slots start at a rough price, and each target or limit at a price that outbids it.
    prices = 4 * dual.rough_slot_price() * _can_be_missed(dual) / dual.row_units()
    prices[0] = dual.rough_slot_price()
    prices[dual.is_list] = rough_list_prices(dual.system.shape, prices[0])
    progress = _first_progress(dual, idling, prices)
    start = ModelRelaxation(dual, bounds, progress, idling, value_under_lower_cap)
    return _search_from(start, bounds)


def _proven_value(relaxation: ModelRelaxation) -> float:
    dual, best = relaxation.dual, relaxation.progress.best
    return dual.value(dual.proven_costs(best), best.prices, dual.required(relaxation.bounds))


def _under_lowest_cap(dual: ModelDual, bounds: ByConstraint) -> ModelRelaxation:
    """Solve the relaxation under the first cap on huge costs that does not lower its value.

    The value is concave in the cap, so once it has stopped rising it never rises again.
    """
    first_cap, *higher_caps = cost_caps(dual.costs())
    relaxation = _first_search(dual.with_cost_cap(first_cap), bounds)
    for cap in higher_caps:
        value = _proven_value(relaxation)
        higher = _first_search(dual.with_cost_cap(cap), bounds, value)
        if _proven_value(higher) <= value + _NEGLIGIBLE_RISE * abs(value):
            break
        relaxation = higher
    return relaxation


@on_cpu_in_float64
def solved(system: System) -> tuple[ModelDual, ModelRelaxation]:
    """Return the dual with the true costs, and the relaxation under the system's bounds.

    The relaxation's own dual may have capped costs. The result is cached.
    """

    def solve() -> tuple[ModelDual, ModelRelaxation]:
        dual = ModelDual(system)
        return dual, _under_lowest_cap(dual, system.bounds)

    return relaxations.get(problem_key(system), solve)


@on_cpu_in_float64
def lower_bound(
    system: System, bounds: ByConstraint | None
) -> tuple[float, ByConstraint, ByConstraint]:
    """Return a proved bound on the cost per frame, the prices, and the bounds that it is under.

    Raises:
        NotConverged: If the proof for some arm falls short of the value from its start.
    """
    true_dual, relaxation = solved(system)
    if bounds is not None and relaxation.dual is true_dual:
        relaxation = _search_from(relaxation, bounds)
    elif bounds is not None:  # Other bounds may need another cap.
        relaxation = _under_lowest_cap(true_dual, bounds)
    dual, best = relaxation.dual, relaxation.progress.best
    costs = dual.proven_costs(best)
    arms = zip(dual.arms, dual.weights(best.prices), best.values, costs, strict=True)
    with naming_huge_costs(true_dual.costs):
        for arm, weights, policy, proven in arms:
            unproved = policy.means @ weights - proven
            if not unproved <= _MAX_UNPROVED_SHARE * cost_size(arm, weights, policy):
                raise NotConverged(_UNPROVED)
    cost = dual.value(costs, best.prices, dual.required(relaxation.bounds))
    return cost, dual.constraint_prices(best.prices), relaxation.bounds
