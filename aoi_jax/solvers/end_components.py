"""A lower bound on the long-run cost of an MDP in which that cost depends on where a run ends up.

An *end component* is a set of states, with some of their actions, within which a policy can stay
for ever and visit every state. Under any policy, a run ends up in one. Let r = F h - h be the
Bellman residual of any relative values h. A run that stays in the maximal end component M has a
long-run cost of at least min_M r. So for every policy,

    long-run cost  >=  min over policies of E[ min_M r, for the M that the run ends up in ].

The right-hand side is an optimal stopping problem, in which each M is merged into one state where
a policy may stop. Policy iteration solves it. The bound is tight once r is the optimal long-run
cost from each state.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.errors import NotConverged

_MAX_POLICY_ITERATIONS = 1000
_IMPROVEMENT_TOLERANCE = 1e-14  # relative to the largest cost of stopping
# With more steps than this before a run is absorbed, a solve would keep too few digits.
_MAX_STEPS_TO_ABSORPTION = 1e9
_TOO_SLOW = (
    "the model has several recurrent classes, and a run takes too long to settle in one of them"
    " for its long-run cost to be computed."
)


def solve_until_absorbed(
    transient: Any, right_side: Float[np.ndarray, " states"], transposed: bool = False
) -> Float[np.ndarray, " states"]:
    """Solve (I - Q) x = b or its transpose, for a sparse matrix Q among transient states."""
    from scipy import sparse  # slow to import
    from scipy.sparse.linalg import splu

    try:
        factors = splu(sparse.csc_array(sparse.eye_array(len(right_side)) - transient))
    except RuntimeError:  # The matrix is singular within rounding.
        raise NotConverged(_TOO_SLOW) from None
    if not np.abs(factors.solve(np.ones(len(right_side)))).max() <= _MAX_STEPS_TO_ABSORPTION:
        raise NotConverged(_TOO_SLOW)
    return factors.solve(right_side, "T" if transposed else "N")


class EndComponents:
    """The maximal end components of an MDP. `count` is their number.

    Args:
        choices: A sparse matrix with a row for each allowed action of each state, which is the
            distribution of the next state.
        owners: The state of each row.
    """

    def __init__(self, choices: Any, owners: Int[np.ndarray, " choices"]) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        states = choices.shape[1]
        rows, targets = choices.nonzero()
        # Drop the actions that can leave their strongly connected component, until none can.
        stays = np.ones(len(owners), bool)
        while len(rows):
            graph = sparse.csr_array(
                (np.ones(len(rows)), (owners[rows], targets)), (states, states)
            )
            merged_count, labels = connected_components(graph, connection="strong")
            leaving = rows[labels[owners[rows]] != labels[targets]]
            if not len(leaving):
                break
            stays[leaving] = False
            rows, targets = rows[stays[rows]], targets[stays[rows]]

        self._labels = labels  # A state outside every end component has a label to itself.
        self._can_stop = np.isin(np.arange(merged_count), labels[owners[stays]])
        self.count = int(self._can_stop.sum())
        merging = sparse.csr_array((np.ones(states), (np.arange(states), labels)))
        self._exits = choices[~stays] @ merging
        self._exit_owners = labels[owners[~stays]]

    def lower_bound(
        self, residual: Float[np.ndarray, " some"], first_distribution: Float[np.ndarray, " some"]
    ) -> float:
        """Bound the long-run cost from the first distribution.

        The two arrays cover the states between frames, which must be numbered first.
        """
        labels = self._labels[: len(residual)]
        stopping_cost = np.full(len(self._can_stop), np.inf)
        np.minimum.at(stopping_cost, labels, np.where(self._can_stop[labels], residual, np.inf))
        if self.count == 1:
            return float(stopping_cost.min())
        return float(first_distribution @ self._best_stopping(stopping_cost)[labels])

    def _best_stopping(self, stopping_cost: Float[np.ndarray, " merged"]) -> np.ndarray:
        """The least mean cost of stopping, from each merged state. Every policy does stop."""
        from scipy import sparse

        stops = np.flatnonzero(self._can_stop)
        moves = sparse.vstack(
            [sparse.csr_array((len(stops), len(stopping_cost))), self._exits], "csr"
        )
        owners = np.append(stops, self._exit_owners)
        costs = np.append(stopping_cost[stops], np.zeros(len(self._exit_owners)))
        tolerance = _IMPROVEMENT_TOLERANCE * np.abs(costs).max()
        _, first_of_owner = np.unique(np.sort(owners), return_index=True)
        policy = np.argsort(owners, kind="stable")[first_of_owner]
        for _ in range(_MAX_POLICY_ITERATIONS):
            values = solve_until_absorbed(moves[policy], costs[policy])
            by_choice = costs + moves @ values
            best = np.lexsort((by_choice, owners))[first_of_owner]
            improves = by_choice[best] < by_choice[policy] - tolerance
            if not improves.any():
                return values
            policy = np.where(improves, best, policy)
        raise NotConverged(_TOO_SLOW)
