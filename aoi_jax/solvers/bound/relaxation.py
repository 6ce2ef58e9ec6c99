"""What the Lagrangian relaxation proves: a lower bound on the cost, or that targets are infeasible.

Both start with one price for all slots, and then try a price for each phase where that is cheap.
Systems of user models are handed on to `models.search`.
"""

import copy
from typing import NamedTuple

import numpy as np

from aoi_jax.compiler import quick
from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.building import constrained_subsystem
from aoi_jax.model.cost_scales import cost_scale
from aoi_jax.model.identity import problem_key
from aoi_jax.model.shape import BUILT_IN_FEATURES, Shape
from aoi_jax.model.system import ByConstraint, System, with_bounds
from aoi_jax.solvers.bound.conflicts import rough_list_prices
from aoi_jax.solvers.bound.dual import ByRow, LagrangianDual
from aoi_jax.solvers.bound.dual_search import (
    MIN_ROW_SCALE,
    ONE_PRICE,
    PRICE_BY_PHASE,
    Columns,
    MasterProblem,
    Progress,
    Stage,
    best_of,
    maximise_dual,
)
from aoi_jax.solvers.bound.models import search as model_search
from aoi_jax.storage.memo import Memo

_MAX_ROUNDS = 100
# With a price for each phase, the rounds times the `Arms.work` of each are at most this.
_MAX_TOTAL_WORK_BY_PHASE = 6e8
# A search by phase at other bounds has a warm start, so its rounds are divided by this.
_WARM_START_ROUNDS_DIVISOR = 20
# The master's penalty for missing a whole target, in typical costs. It caps the prices, so it is
# higher once the targets have been checked for feasibility.
_INFEASIBILITY_PENALTY = 1e5
_INFEASIBILITY_PENALTY_AFTER_CHECK = 1e8
_MAX_SHORTFALL = 1e-9  # a target that is missed by no more than this share counts as met
# Infeasible targets are scaled back to this share of the most that the relaxation allows.
_JUST_INSIDE_EDGE = 1 - 1e-6
relaxations = Memo(8)


class Relaxation(NamedTuple):
    """A system's relaxation, and how far the search for its prices has come."""

    dual: LagrangianDual
    bounds: ByConstraint  # those asked for, with infeasible targets scaled back
    progress: Progress


class Bound(NamedTuple):
    """A proof that no policy which meets `bounds` has a cost per frame below `cost`."""

    cost: float
    prices: ByConstraint
    bounds: ByConstraint


def covers(shape: Shape) -> bool:
    """Return whether the relaxation applies. It knows user models, and the built-in features."""
    return shape.has_models or BUILT_IN_FEATURES.issuperset(shape.features)


def _idle_cost(dual: LagrangianDual) -> np.ndarray:
    """Return each block's cost per frame if its users never send, so that ages stay at the cap."""
    slot_costs = [
        arms.source.weight * arms.source.cost(dual.system.max_age)
        if arms.has_ages
        else np.zeros(arms.count)
        for arms, _, _ in dual.families
    ]
    frame_costs = dual.mean_length * dual.users_per_arm * np.concatenate(slot_costs)
    return np.bincount(dual.block_of_arm, frame_costs)


def _initial_progress(dual: LagrangianDual, required: ByRow, slot_price: float) -> Progress:
    """Return three first columns for each block, given a guess at the price of a slot.

    The first is to idle. That keeps every upper bound, so the master problem always has a solution,
    and it is never dropped. The others are the best policies at the guess and with free slots.
    """
    target_price = 4 * slot_price
    prices = np.append(np.full(dual.phases, slot_price), target_price * (dual.signs > 0))
    prices = np.append(prices, rough_list_prices(dual.system.shape, slot_price))
    at_guess = dual.solve(prices)
    with_free_slots = dual.solve(prices * dual.is_target, near=at_guess)
    columns = Columns.for_each_block(_idle_cost(dual), 0 * at_guess.usage, permanent=True)
    for solution in (at_guess, with_free_slots):
        columns = columns.join(Columns.for_each_block(solution.cost, solution.usage))
    return Progress(best_of(at_guess, with_free_slots, required), columns)


def _max_rounds_by_phase(dual: LagrangianDual) -> int:
    if dual.phases == 1:
        return 0
    return int(min(_MAX_ROUNDS, _MAX_TOTAL_WORK_BY_PHASE / (dual.work_by_phase + 1)))


@on_cpu_in_float64
def max_share_of_targets(system: System) -> float:
    """Return an upper bound on the share of all targets that can be met together, at most 1.

    The search leaves out the cost of age, and minimises the share by which all targets are missed.
    A policy that meets a share s of them costs 0, so by weak duality

        g(prices) - (1 - s) prices @ targets <= 0,  that is,  s <= 1 - g / (prices @ targets).
    """
    from scipy import sparse  # slow to import

    if system.shape.has_models:
        return model_search.max_share_of_targets(system)
    if not system.bounds[system.shape.signs > 0].any():
        return 1.0
    dual = LagrangianDual(constrained_subsystem(system))
    required = dual.required(dual.system.bounds)
    targets = required * dual.is_target
    problem = MasterProblem(required, sparse.csc_array(targets[:, None]), penalty=1, typical_cost=1)
    # This guess starts the search at `prices @ targets = 1`, which is the penalty.
    start = _initial_progress(dual, required, slot_price=0.25 / targets.sum())
    one_price = maximise_dual(dual, problem, start, ONE_PRICE, _MAX_ROUNDS)
    by_phase = maximise_dual(dual, problem, one_price, PRICE_BY_PHASE, _max_rounds_by_phase(dual))
    shares = [
        1 - dual.proven_value(solution, required) / (solution.prices @ targets)
        for solution in (one_price.best, by_phase.best)
        if solution.prices @ targets > 0 and solution.dual_value(required) > 0
    ]
    return float(np.clip(min(shares, default=1), 0, 1))


def _search_from(
    start: Relaxation, bounds: ByConstraint, stage: Stage, max_rounds: int, checked: bool = False
) -> Relaxation:
    """Search for the best prices under some bounds.

    If the result misses a target, the targets are scaled back as far as the relaxation proves
    necessary, and the search is repeated. `checked` says that this has already been done.
    """
    from scipy import sparse

    dual = start.dual
    system = dual.system
    required = dual.required(bounds)
    value_at_zero_bounds = start.progress.best.dual_value(dual.required(0 * bounds))
    typical_cost = max(value_at_zero_bounds, cost_scale(system) * dual.mean_length) or 1.0
    # Each target has a shortfall of its own, which is measured as a share of that target.
    shortfalls = sparse.diags_array(required.clip(MIN_ROW_SCALE), format="csc")[:, dual.is_target]
    penalty = _INFEASIBILITY_PENALTY_AFTER_CHECK if checked else _INFEASIBILITY_PENALTY
    problem = MasterProblem(required, shortfalls, penalty * typical_cost, typical_cost)
    progress = maximise_dual(dual, problem, start.progress, stage, max_rounds)
    if progress.shortfall > _MAX_SHORTFALL and not checked:
        share = max_share_of_targets(with_bounds(system, bounds))
        if share < 1:
            share *= _JUST_INSIDE_EDGE
        scaled_back = np.where(system.shape.signs > 0, bounds * share, bounds)
        return _search_from(start, scaled_back, stage, max_rounds, checked=True)
    return Relaxation(dual, bounds, progress)


@on_cpu_in_float64
def at_one_price(system: System) -> Relaxation:
    """Solve the relaxation with the same price in every slot. The result is cached."""

    def solve() -> Relaxation:
        dual = LagrangianDual(system)
        progress = _initial_progress(dual, dual.required(system.bounds), dual.rough_slot_price())
        start = Relaxation(dual, system.bounds, progress)
        return _search_from(start, system.bounds, ONE_PRICE, _MAX_ROUNDS)

    return relaxations.get((problem_key(system), quick.is_on()), solve)


def _with_price_by_phase(one_price: Relaxation) -> Relaxation | None:
    """Go on with a price for each phase. Return None if that is too costly or gains nothing.

    Usually it gains nothing, since deadline users can spread their attempts over the frame at no
    loss. A cheap search in which the AoI users ignore the phase shows this. It restricts their
    policies, so its cost is an upper bound on what the full search could prove.
    """
    dual, bounds, progress = one_price
    max_rounds = _max_rounds_by_phase(dual)
    if not max_rounds:
        return None
    restricted_dual = copy.copy(dual)
    restricted_dual.ages_ignore_phase = True
    start = Relaxation(restricted_dual, bounds, progress)
    restricted = _search_from(start, bounds, PRICE_BY_PHASE, _MAX_ROUNDS, checked=True).progress
    value_at_one_price = progress.best.dual_value(dual.required(bounds))
    if restricted.upper <= value_at_one_price * (1 + 2 * PRICE_BY_PHASE.target_gap):
        return None
    start = Relaxation(dual, bounds, Progress(progress.best, restricted.columns))
    return _search_from(start, bounds, PRICE_BY_PHASE, max_rounds)


def proven_bound(relaxation: Relaxation) -> Bound:
    """Return the lower bound that the best prices so far prove. It needs float64 to be on."""
    dual, bounds, progress = relaxation
    cost = dual.proven_value(progress.best, dual.required(bounds))
    return Bound(cost, dual.constraint_prices(progress.best.prices), bounds)


@on_cpu_in_float64
def lower_bound(system: System, bounds: ByConstraint | None = None) -> Bound:
    """Bound the cost per frame from below, under the system's bounds on usage or under others.

    The search under other bounds starts from the cached solution under the system's.
    """
    if system.shape.has_models:
        return Bound(*model_search.lower_bound(system, bounds))
    one_price = at_one_price(system)
    key = problem_key(system), quick.is_on(), "by phase"
    by_phase = relaxations.get(key, lambda: _with_price_by_phase(one_price))
    if bounds is None:
        return proven_bound(by_phase or one_price)
    at_bounds = _search_from(one_price, bounds, ONE_PRICE, _MAX_ROUNDS)
    if by_phase:
        required = one_price.dual.required(at_bounds.bounds)
        best = best_of(at_bounds.progress.best, by_phase.progress.best, required)
        columns = by_phase.progress.columns.join(at_bounds.progress.columns)
        start = by_phase._replace(progress=Progress(best, columns))
        max_rounds = 1 + _max_rounds_by_phase(by_phase.dual) // _WARM_START_ROUNDS_DIVISOR
        at_bounds = _search_from(start, at_bounds.bounds, PRICE_BY_PHASE, max_rounds)
    return proven_bound(at_bounds)
