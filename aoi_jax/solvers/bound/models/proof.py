"""A lower bound on an arm's long-run mean cost, which holds for any relative values h.

With the cost r and the transition matrices P, the Bellman residual of action a in state s is

    r(s, a) + (P_a h)(s) - h(s).

Along any run the terms in h cancel, so no policy has a mean cost below the least residual. The
restarts of policy iteration play no part here.

If the arm has several recurrent classes, that gives only the value of the best. But every run ends
in an *end component*: a set of states that some actions never leave. The least residual of those
actions bounds the cost of a run that ends there. Value iteration then bounds the mean of those
bounds from the arm's start, under any policy. It rises from below, so it may stop at any time.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from aoi_jax.solvers.bound.models.arms import Arm, BySignal
from aoi_jax.solvers.bound.models.policy_iteration import ArmPolicy, ByAction

_ROUNDING = 4 * np.finfo(float).eps  # Each residual is lowered by this share of its terms.
# The second stage runs if the first leaves more than this share of `cost_size` unproved.
_NEGLIGIBLE_GAP = 1e-6
_FINAL_GAP = 1e-9  # It stops at this share.
_MAX_VALUE_ITERATIONS = 20_000
_MAX_VALUE_ITERATION_WORK = 1e9  # iterations times transitions
# The mean cost can be 0, so `cost_size` is at least this share of a step in the signals.
_MIN_SIZE_IN_UNITS = 0.1


def cost_size(arm: Arm, weights: BySignal, policy: ArmPolicy) -> float:
    """Return the size of the terms of a policy's mean cost, against which a gap is measured."""
    return float(np.abs(weights) @ (np.abs(policy.means) + _MIN_SIZE_IN_UNITS * arm.signal_units()))


def _residuals(arm: Arm, weights: BySignal, values: Float[np.ndarray, " states"]) -> ByAction:
    residuals = arm.signals @ weights + arm.expected_next(values) - values
    sizes = np.abs(arm.signals) @ np.abs(weights) + arm.expected_next(np.abs(values))
    return np.where(arm.allowed, residuals - _ROUNDING * (sizes + np.abs(values)), np.inf)


def _end_components(
    arm: Arm,
) -> tuple[Int[np.ndarray, " states"], Bool[np.ndarray, "actions states"]]:
    """Return each state's maximal end component, and the actions that stay within it.

    A state outside all end components has a number to itself, and no such action.
    """
    from scipy import sparse  # slow to import
    from scipy.sparse import csgraph

    moves = arm.transitions.tocoo()
    origins = moves.row % arm.states
    stays = arm.allowed.ravel().copy()
    while True:
        kept = stays[moves.row]
        edges = moves.data[kept], (origins[kept], moves.col[kept])
        graph = sparse.csr_array(edges, (arm.states, arm.states))
        _, component = csgraph.connected_components(graph, connection="strong")
        leaves = kept & (component[origins] != component[moves.col])
        if not leaves.any():
            return component, stays.reshape(arm.allowed.shape)
        stays[moves.row[leaves]] = False


def _bound_from_start(arm: Arm, residuals: ByAction, enough: float) -> float:
    """Bound the mean cost of the end component in which a run ends. Stop early at `enough`."""
    component, stays = _end_components(arm)
    if_staying = np.full(component.max() + 1, np.inf)
    np.minimum.at(if_staying, component, np.where(stays, residuals, np.inf).min(axis=0))
    may_leave = arm.allowed & ~stays
    bounds = np.full(arm.states, if_staying.min())
    affordable = int(_MAX_VALUE_ITERATION_WORK / arm.transitions.nnz)
    for _ in range(min(_MAX_VALUE_ITERATIONS, affordable)):
        if_leaving = np.where(may_leave, arm.expected_next(bounds), np.inf).min(axis=0)
        by_component = if_staying.copy()
        np.minimum.at(by_component, component, if_leaving)
        previous, bounds = bounds, by_component[component]
        if arm.start @ bounds >= enough or (bounds <= previous).all():
            break
    return float(arm.start @ bounds)


def proven_cost(arm: Arm, weights: BySignal, policy: ArmPolicy) -> float:
    """Return a lower bound on every policy's mean of the weighted signals, from the arm's start."""
    residuals = _residuals(arm, weights, policy.values @ weights)
    cost, size = float(policy.means @ weights), cost_size(arm, weights, policy)
    if residuals.min() >= cost - _NEGLIGIBLE_GAP * size:
        return float(residuals.min())
    return _bound_from_start(arm, residuals, enough=cost - _FINAL_GAP * size)
