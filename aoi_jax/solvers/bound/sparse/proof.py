"""A lower bound on an arm's long-run mean cost, which holds for any relative values h.

With the cost r and the transition matrices P, the Bellman residual of action a in state s is

    r(s, a) + (P_a h)(s) - h(s).

Along any run the terms in h cancel, so no policy has a mean cost below the least residual. The
restarts of policy iteration play no part here.

If the arm has several recurrent classes, that gives only the value of the best. `EndComponents`
then bounds each class on its own, and the mean of those bounds from the arm's start.
"""

import numpy as np
from jaxtyping import Float

from aoi_jax.errors import NotConverged
from aoi_jax.solvers.bound.sparse.arm import Arm, BySignal
from aoi_jax.solvers.bound.sparse.policy_iteration import ArmPolicy, ByAction
from aoi_jax.solvers.end_components import EndComponents

_ROUNDING = 4 * np.finfo(float).eps  # Each residual is lowered by this share of its terms.
# The second stage runs if the first leaves more than this share of `cost_size` unproved.
_NEGLIGIBLE_GAP = 1e-6
# The mean cost can be 0, so `cost_size` is at least this share of a step in the signals.
_MIN_SIZE_IN_UNITS = 0.1


def cost_size(arm: Arm, weights: BySignal, policy: ArmPolicy) -> float:
    """Return the size of the terms of a policy's mean cost, against which a gap is measured."""
    return float(np.abs(weights) @ (np.abs(policy.means) + _MIN_SIZE_IN_UNITS * arm.signal_units()))


def _residuals(arm: Arm, weights: BySignal, values: Float[np.ndarray, " states"]) -> ByAction:
    residuals = arm.signals @ weights + arm.expected_next(values) - values
    sizes = np.abs(arm.signals) @ np.abs(weights) + arm.expected_next(np.abs(values))
    return np.where(arm.allowed, residuals - _ROUNDING * (sizes + np.abs(values)), np.inf)


def end_components(arm: Arm) -> EndComponents:
    choices = np.flatnonzero(arm.allowed)
    return EndComponents(arm.transitions[choices], choices % arm.states)


def proven_cost(arm: Arm, weights: BySignal, policy: ArmPolicy) -> float:
    """Return a lower bound on every policy's mean of the weighted signals, from the arm's start."""
    residuals = _residuals(arm, weights, policy.values @ weights)
    cost, size = float(policy.means @ weights), cost_size(arm, weights, policy)
    if residuals.min() >= cost - _NEGLIGIBLE_GAP * size:
        return float(residuals.min())
    try:
        return end_components(arm).lower_bound(residuals.min(axis=0), arm.start)
    except NotConverged:
        return float(residuals.min())
