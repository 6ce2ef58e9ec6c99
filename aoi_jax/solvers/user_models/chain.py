"""The transitions among a system's reachable states, as sparse matrices for direct solves."""

import functools
import math
import operator
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from aoi_jax.errors import NotConverged
from aoi_jax.model.action_space import joint_actions
from aoi_jax.model.signals import priced_weights
from aoi_jax.model.system import System
from aoi_jax.solvers.user_models.end_components import EndComponents, solve_until_absorbed
from aoi_jax.solvers.user_models.reachability import Matrix, StateSpace

ByState = Float[np.ndarray, " between"]  # over the reachable states between frames

_MAX_MATRIX_ENTRIES = 3e7
_MAX_FACTOR_ENTRIES = 1e8
_DISCOUNT_RATE = 1e-8  # the e of `optimum/policy_iteration.py`
_MAX_INVERSE_ITERATIONS = 1000
_MAX_POWER_ITERATIONS = 300
_POWER_STEP = 0.7  # With whole steps, a periodic chain would never converge.
_STATIONARITY_TOLERANCE = 1e-13  # of the change in a distribution over one step
# A randomized policy's probabilities below this are rounding, and must not join its classes.
_NEGLIGIBLE_PROBABILITY = 1e-13


def fits(system: System, space: StateSpace) -> bool:
    """Whether the transition matrices and their LU factors should be small enough to build."""
    shape = system.shape
    entries_by_action = [
        math.prod(user.by_action[a].nnz for user, a in zip(space.matrices, joint, strict=True))
        for joint in joint_actions(shape)
    ]
    start_entries = math.prod(user.frame_start.nnz for user in space.matrices)
    all_states, between = len(space.grid_index), int(space.reachable[0].sum())
    # A row of a frame's matrix has at most an entry for each path through the frame.
    branches = max(entries_by_action) / all_states
    log_paths = math.log(start_entries / all_states) + shape.frame_length * math.log(branches)
    frame_entries = between * math.exp(min(log_paths, math.log(space.reachable.sum() / 2)))
    frame_entries = min(frame_entries, between * int(space.reachable.any(axis=0).sum()))
    # As with ages, the factors can fill in to about all states times a slice across them.
    factor_entries = between**2 / max(space.first_distribution.shape, default=1)
    slot_entries = shape.frame_length * sum(entries_by_action) + start_entries
    return (
        max(slot_entries, frame_entries) <= _MAX_MATRIX_ENTRIES
        and factor_entries <= _MAX_FACTOR_ENTRIES
    )


def _objective_and_usage(
    system: System, space: StateSpace, numbers_by_user: Int[np.ndarray, " states"]
) -> Float[np.ndarray, "actions states totals"]:
    """Return what a slot adds to the objective, and then to the usage of each constraint."""
    unit_prices = np.eye(1 + len(system.bounds))
    # The priced cost is `V objective - prices @ usage`, so a price of -1 picks out one usage.
    weights = np.array(priced_weights(system, unit_prices[0], -unit_prices[1:]))
    sizes = [len(user.first_distribution) for user in space.matrices]
    own_states = np.unravel_index(numbers_by_user, sizes)
    by_user = [
        np.einsum("axs,xt->ast", np.array(user.signals), weights[:, number])
        for number, user in enumerate(space.matrices)
    ]
    return np.array(
        [
            sum(table[a, own] for table, a, own in zip(by_user, joint, own_states, strict=True))
            for joint in joint_actions(system.shape)
        ]
    )


class Chain:
    """The matrices of a system, over the states that are reachable at some time in a frame.

    Attributes:
        between: The positions on the flattened grid of the reachable states between frames.
        first_distribution: The distribution over those before a run's first frame.
    """

    def __init__(self, system: System, space: StateSpace) -> None:
        from scipy import sparse

        reachable = space.reachable.reshape(len(space.reachable), -1)
        self._states = np.flatnonzero(reachable.any(axis=0))
        self._reachable = reachable[:, self._states]
        self._length_probability = system.length.mass
        self.between = np.flatnonzero(reachable[0])
        self.first_distribution = space.first_distribution.ravel()[self.between]
        numbers_by_user = np.argsort(space.grid_index)[self._states]

        def joint_matrix(by_user: list[Matrix]) -> Matrix:
            product = functools.reduce(lambda left, right: sparse.kron(left, right, "csr"), by_user)
            matrix = sparse.csr_array(product)[numbers_by_user][:, numbers_by_user]
            matrix.eliminate_zeros()
            return matrix

        self._start = joint_matrix([user.frame_start for user in space.matrices])
        self._by_action = [
            joint_matrix([user.by_action[a] for user, a in zip(space.matrices, joint, strict=True)])
            for joint in joint_actions(system.shape)
        ]
        self._signals = _objective_and_usage(system, space, numbers_by_user)
        self._all_states = reachable.shape[1]

    def frame_matrix(self, policy: Shaped[np.ndarray, "..."]) -> Matrix:
        """The transition matrix P from between two frames to between the next two.

        `policy` has int8 actions by slot and state, or probabilities by slot, action and state.
        """
        start = self._start[self._reachable[0]]
        reached = 0 * start
        for slots_left in range(len(policy), 0, -1):
            # Frames of this length join in here.
            reached = reached + self._length_probability[slots_left] * start
            by_action = zip(
                self._by_action, self._probabilities(policy[slots_left - 1]), strict=True
            )
            slot_matrix: Matrix = sum(matrix * share[:, None] for matrix, share in by_action)
            reached = reached @ slot_matrix.tocsr()
        frame = reached[:, self._reachable[0]]
        frame.eliminate_zeros()
        return frame

    def run_frame(
        self, policy: Shaped[np.ndarray, "..."], start: ByState
    ) -> tuple[Float[np.ndarray, "slots cells"], Float[np.ndarray, " totals"]]:
        """Run one frame from a distribution, under a policy that is as in `frame_matrix`.

        Returns:
            The probability of passing through each state of the flattened grid, with 1, 2, ...
            slots left. And the mean objective, followed by the usage as `Response` has it.
        """
        started = start @ self._start[self._reachable[0]]
        distribution = 0 * started
        visits = np.zeros((len(policy), self._all_states))
        totals = np.zeros(self._signals.shape[-1])
        for slots_left in range(len(policy), 0, -1):
            distribution = distribution + self._length_probability[slots_left] * started
            visits[slots_left - 1, self._states] = distribution
            occupation = distribution * self._probabilities(policy[slots_left - 1])
            totals += np.tensordot(occupation, self._signals, 2)
            distribution = sum(map(operator.matmul, occupation, self._by_action))
        return visits, totals

    def _probabilities(self, slot_policy: np.ndarray) -> Float[np.ndarray, "actions states"]:
        actions = len(self._by_action)
        if slot_policy.dtype == np.int8:
            return 1.0 * (slot_policy.ravel()[self._states] == np.arange(actions)[:, None])
        sending = slot_policy.reshape(actions - 1, -1)[:, self._states]
        probabilities = np.vstack([sending, 1 - sending.sum(axis=0)])
        return np.where(probabilities > _NEGLIGIBLE_PROBABILITY, probabilities, 0)

    @functools.cached_property
    def end_components(self) -> EndComponents:
        """Those of the MDP that has a node for each reachable cell and state between frames."""
        from scipy import sparse

        # Nodes are numbered by layer: between frames, and then with 1, 2, ... slots left.
        layers = len(self._reachable)
        into_frame = sparse.kron(self._length_probability[None], self._start, "csr")
        one_slot_on = sparse.eye_array(layers - 1, layers)
        blocks = [into_frame, *(sparse.kron(one_slot_on, m, "csr") for m in self._by_action)]
        is_node = self._reachable.ravel()
        nodes = np.arange(len(is_node)).reshape(layers, -1)
        owners = np.concatenate([nodes[0], np.tile(nodes[1:].ravel(), len(self._by_action))])
        choices = sparse.csr_array(sparse.vstack(blocks))
        choices.eliminate_zeros()
        is_allowed = is_node[owners] & (np.diff(choices.indptr) > 0)
        node_number = is_node.cumsum() - 1
        return EndComponents(choices[is_allowed][:, is_node], node_number[owners[is_allowed]])


class PolicyChain:
    """The Markov chain that one policy makes of the states between frames."""

    def __init__(self, chain: Chain, policy: Shaped[np.ndarray, "..."]) -> None:
        self._first_distribution = chain.first_distribution
        self._frame = chain.frame_matrix(policy)

    @functools.cached_property
    def _solve(self) -> Any:
        """A function that solves ((1 + e) I - P) x = b, or with "T" the transposed equations."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix = (1 + _DISCOUNT_RATE) * sparse.eye_array(self._frame.shape[0]) - self._frame
        # The matrix is diagonally dominant, so pivoting would only add entries to the factors.
        options = {"SymmetricMode": True}
        return splu(sparse.csc_array(matrix), diag_pivot_thresh=0, options=options).solve

    def distribution_by_iteration(self) -> ByState | None:
        """As `long_run_distribution`, by power iteration. It gives None if that is slow."""
        distribution, backwards = self._first_distribution, self._frame.T.tocsr()
        for _ in range(_MAX_POWER_ITERATIONS):
            change = backwards @ distribution - distribution
            if np.abs(change).sum() < _STATIONARITY_TOLERANCE:
                return distribution
            distribution = distribution + _POWER_STEP * change
        return None

    def relative_values(self, values: ByState, residual: ByState) -> ByState:
        """The policy's relative values, from any `values` and the `residual` it leaves on them."""
        # A constant changes no action. The solve would magnify it by 1 / e, and lose digits.
        updated = values + self._solve(residual - np.median(residual))
        return updated - updated.min()

    def long_run_distribution(self) -> ByState:
        """The mean distribution of a long run from the first distribution.

        Each recurrent class gets the probability that a run ends up in it. Inverse iteration then
        finds the stationary distribution within each.
        """
        from scipy.sparse.csgraph import connected_components

        count, labels = connected_components(self._frame, connection="strong")
        rows, columns = self._frame.nonzero()
        is_transient = np.isin(labels, labels[rows[labels[rows] != labels[columns]]])
        distribution = np.where(is_transient, 0, self._first_distribution)
        if len(np.unique(labels[~is_transient])) == 1:
            distribution = ~is_transient / np.count_nonzero(~is_transient)
        elif self._first_distribution[is_transient].any():
            from_transient = self._frame[is_transient]
            first = self._first_distribution[is_transient]
            visits = solve_until_absorbed(from_transient[:, is_transient], first, transposed=True)
            distribution += np.where(is_transient, 0, np.maximum(visits @ from_transient, 0))
        class_probability = np.bincount(labels, distribution / distribution.sum(), count)
        for _ in range(_MAX_INVERSE_ITERATIONS):
            updated = np.maximum(self._solve(distribution, "T"), 0)
            totals = np.maximum(np.bincount(labels, updated, count), 1e-300)
            updated *= (class_probability / totals)[labels]
            change, distribution = np.abs(updated - distribution).sum(), updated
            if change < _STATIONARITY_TOLERANCE:
                return distribution
        raise NotConverged("a policy's chain mixes too slowly to find its steady state.")
