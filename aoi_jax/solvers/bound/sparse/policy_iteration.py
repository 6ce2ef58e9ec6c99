"""Policy iteration on one arm.

Each signal is evaluated on its own, by `equations`. So a policy's values for any weights are a
weighted sum of those, and only a new policy needs a new factorisation.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.solvers.bound.sparse.arm import Arm, BySignal
from aoi_jax.solvers.bound.sparse.equations import RESTART_PROBABILITY

_MAX_ITERATIONS = 300
# An action is replaced only by one that is better by this share of the terms that were summed.
_TIE_TOLERANCE = 1e-13

ByAction = Float[np.ndarray, "actions states"]


class ArmPolicy(NamedTuple):
    """A deterministic policy of one arm, with its evaluation."""

    actions: Int[np.ndarray, " states"]
    means: BySignal  # in a slot, in the long run
    values: Float[np.ndarray, "states signals"]  # relative values


def evaluate(arm: Arm, actions: Int[np.ndarray, " states"]) -> ArmPolicy:
    """Return the policy that takes these actions, with its means from the arm's start."""
    constant, values = arm.equations.solve(actions, arm.signals[actions, np.arange(arm.states)])
    return ArmPolicy(actions, constant + RESTART_PROBABILITY * arm.start @ values, values)


def always_idle(arm: Arm) -> ArmPolicy:
    return evaluate(arm, np.zeros(arm.states, int))


def tie_margins(arm: Arm, weights: BySignal, policy: ArmPolicy) -> ByAction:
    """Return by how much rounding may have changed each action's value."""
    sizes = np.abs(weights)
    next_size = arm.expected_next(np.abs(policy.values) @ sizes)
    return _TIE_TOLERANCE * (next_size + np.abs(policy.means) @ sizes + sizes.max())


def _beyond_idling(arm: Arm) -> Float[np.ndarray, "actions states signals"]:
    """Return the signals less those of idling. So a state's own cost, however large, drops out."""
    return arm.signals - arm.signals[0]


def best_policy(arm: Arm, weights: BySignal, policy: ArmPolicy) -> ArmPolicy:
    """Improve a policy until none has a lower mean of the weighted signals."""
    states = np.arange(arm.states)
    in_this_slot = np.where(arm.allowed, _beyond_idling(arm) @ weights, np.inf)
    for _ in range(_MAX_ITERATIONS):
        later = (1 - RESTART_PROBABILITY) * arm.expected_next(policy.values @ weights)
        to_go = in_this_slot + later
        best, margins = to_go.argmin(axis=0), tie_margins(arm, weights, policy)
        gain = to_go[policy.actions, states] - to_go[best, states]
        improves = gain > np.maximum(margins[policy.actions, states], margins[best, states])
        if not improves.any():
            break
        policy = evaluate(arm, np.where(improves, best, policy.actions))
    return policy


def advantages(arm: Arm, policy: ArmPolicy) -> Float[np.ndarray, "ways states signals"]:
    """Return how much less of each signal follows each way to send than follows idling.

    That counts this slot and all later ones, in which the policy is followed. It is 0 for a way
    that is not allowed.
    """
    to_go = _beyond_idling(arm) + (1 - RESTART_PROBABILITY) * arm.expected_next(policy.values)
    return np.where(arm.allowed[1:, :, None], to_go[0] - to_go[1:], 0)
