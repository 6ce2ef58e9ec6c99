"""Policy iteration on one arm, with a sparse LU factorisation for each policy.

A policy may have several recurrent classes, and its equations would then be singular. So in each
slot the run restarts with a tiny probability e. With the policy's transition matrix P, the relative
values h of a signal r, and a constant g, solve

    g + h = r + (1 - e) P h,    h = 0 in one state in which a run can start,

and the signal's long-run mean is `g + e * start @ h`. Each signal is one right-hand side. So the
values for any weights are a weighted sum of these, and only a new policy needs a new factorisation.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.solvers.bound.models.arms import Arm, BySignal

RESTART_PROBABILITY = 1e-9
_MAX_ITERATIONS = 300
# An action is replaced only by one that is better by this share of the terms that were summed.
_TIE_TOLERANCE = 1e-13
# The matrix is diagonally dominant but for one column, so its diagonal nearly always gives a good
# pivot. Preferring it keeps the factors sparse.
_DIAGONAL_PIVOT_THRESHOLD = 1e-3

ByAction = Float[np.ndarray, "actions states"]


class ArmPolicy(NamedTuple):
    """A deterministic policy of one arm, with its evaluation."""

    actions: Int[np.ndarray, " states"]
    means: BySignal  # in a slot, in the long run
    values: Float[np.ndarray, "states signals"]  # relative values


def evaluate(arm: Arm, actions: Int[np.ndarray, " states"]) -> ArmPolicy:
    """Solve the equations above for every signal."""
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import splu

    states = np.arange(arm.states)
    moves = arm.transitions[actions * arm.states + states].tocoo()
    # The value of this state is 0, so its column is free to hold the coefficients of g.
    reference = arm.start.argmax()
    rows, columns = np.append(states, moves.row), np.append(states, moves.col)
    entries = np.append(np.ones(arm.states), (RESTART_PROBABILITY - 1) * moves.data)
    entries[columns == reference] = 0
    rows, columns = np.append(rows, states), np.append(columns, np.full(arm.states, reference))
    entries = np.append(entries, np.ones(arm.states))
    matrix = sparse.csc_array((entries, (rows, columns)), (arm.states, arm.states))
    factors = splu(matrix, diag_pivot_thresh=_DIAGONAL_PIVOT_THRESHOLD, relax=1, panel_size=1)
    values = factors.solve(arm.signals[actions, states])
    constant = values[reference].copy()
    values[reference] = 0
    return ArmPolicy(actions, constant + RESTART_PROBABILITY * arm.start @ values, values)


def always_idle(arm: Arm) -> ArmPolicy:
    return evaluate(arm, np.zeros(arm.states, int))


def action_values(arm: Arm, weights: BySignal, values: Float[np.ndarray, " states"]) -> ByAction:
    """Return each action's weighted signals plus the next value. It is infinite if not allowed."""
    to_go = arm.signals @ weights + (1 - RESTART_PROBABILITY) * arm.expected_next(values)
    return np.where(arm.allowed, to_go, np.inf)


def best_policy(arm: Arm, weights: BySignal, policy: ArmPolicy) -> ArmPolicy:
    """Improve a policy until none has a lower mean of the weighted signals."""
    states = np.arange(arm.states)
    for _ in range(_MAX_ITERATIONS):
        to_go = action_values(arm, weights, policy.values @ weights)
        size_of_terms = (np.abs(policy.values) + np.abs(policy.means)) @ np.abs(weights)
        gain = to_go[policy.actions, states] - to_go.min(axis=0)
        improves = gain > _TIE_TOLERANCE * (size_of_terms + np.abs(weights).max())
        if not improves.any():
            break
        policy = evaluate(arm, np.where(improves, to_go.argmin(axis=0), policy.actions))
    return policy


def advantages(arm: Arm, policy: ArmPolicy) -> Float[np.ndarray, "ways states signals"]:
    """Return how much less of each signal follows each way to send than follows idling.

    That counts this slot and all later ones, in which the policy is followed. It is 0 for a way
    that is not allowed.
    """
    to_go = arm.signals + (1 - RESTART_PROBABILITY) * arm.expected_next(policy.values)
    return np.where(arm.allowed[1:, :, None], to_go[0] - to_go[1:], 0)
