"""Policy iteration with sparse LU solves, for chains on which value iteration is slow.

Value iteration needs about L^2 steps for a cycle of L frames, and policy iteration a few
factorisations whatever L is. For L = 500 it finds the optimum in 0.9 s, while value iteration alone
gives up after 8 s with its bounds 20% apart.

Policy iteration alternates two steps. It *improves* the policy by taking the greedy actions for the
relative values h. It *evaluates* that policy, whose transition matrix over a frame is P, by solving

    ((1 + e) I - P) d = F h - h,    h <- h + d,

where F is the Bellman operator of `value_iteration.py`. The tiny e acts as a discount of
1 / (1 + e) per frame. It keeps the matrix invertible, however many recurrent classes P has.

So the result is only a very good guess. One more step of value iteration proves its bounds.
"""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Shaped

from aoi_jax.model import transitions
from aoi_jax.model.action_space import Action, list_actions
from aoi_jax.model.identity import system_key
from aoi_jax.model.sampling import DRAW_RANGE, Categorical
from aoi_jax.model.source import Source
from aoi_jax.model.system import System
from aoi_jax.model.transitions import GridAxes, Transition
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum.value_iteration import BetweenFrames
from aoi_jax.storage.memo import Memo

# A sparse array of SciPy. SciPy is slow to import, so each function imports it when it is called.
Matrix = Any
# `solve(b)` solves ((1 + e) I - P) x = b, and `solve(b, "T")` solves the transposed equations.
LinearSolver = Callable[..., np.ndarray]

_MAX_MATRIX_ENTRIES = 3e7
_MAX_FACTOR_ENTRIES = 3e8
_DISCOUNT_RATE = 1e-8  # the e above
_MAX_INVERSE_ITERATIONS = 100
# Inverse iteration stops once a frame would change the distribution by less than this.
_STATIONARITY_TOLERANCE = 1e-17
_chains = Memo(4)


def fits(grid: Grid) -> bool:
    """Whether the transition matrices and their LU factors should be small enough to build."""
    shape = grid.shape
    # Each further state variable of a user, and each further transmission, can double the number
    # of states that a slot leads to.
    further_variables = sum(len(member.axes) - 1 for member in shape.members)
    branches = 2 ** (further_variables + shape.transmissions - 1)
    matrix_entries = grid.cells * grid.channel_states * branches * grid.action_count // shape.users
    # The factors can fill in to about all states times those in which some age is 1.
    states = math.prod(grid.sizes_between_frames)
    factor_entries = states * states // shape.max_age
    return matrix_entries <= _MAX_MATRIX_ENTRIES and factor_entries <= _MAX_FACTOR_ENTRIES


def _distinct_draws(source: Source) -> list[tuple[float, np.uint32]]:
    """The probability of each way that a source's transitions can go, and a draw that gives it.

    The cumulative probabilities of the source's distributions cut [0, 1] into intervals, and all
    draws in one interval have the same effect.
    """
    parts = jax.tree.leaves(source, is_leaf=lambda part: isinstance(part, Categorical))
    cumulative = [part.mass.cumsum() for part in parts if isinstance(part, Categorical)]
    ends = np.unique(np.hstack([0, 1, *cumulative]).clip(0, 1))
    midpoints = ((ends[:-1] + ends[1:]) / 2 * DRAW_RANGE).astype(np.uint32)
    return list(zip(np.diff(ends), midpoints, strict=True))


def _source_matrix(
    source: Source, steps: Sequence[Transition], axes: GridAxes, slots_left: int, starts_frame: bool
) -> Matrix:
    """The transition matrix of some of a source's transitions, over the source's own states.

    If they start a frame, the rows are the states between frames, in which a queue has one state.
    """
    from scipy import sparse

    sizes = [grid_axis.size for grid_axis in axes.values()]
    sizes_before = [
        1 if starts_frame and grid_axis.axis.fewest is not None else grid_axis.size
        for grid_axis in axes.values()
    ]
    indices_before = np.indices(sizes_before).reshape(len(axes), -1)
    before: transitions.Variables = {}
    for (name, grid_axis), index in zip(axes.items(), indices_before, strict=True):
        before[name] = jnp.asarray(grid_axis.variable_values(slots_left).ravel()[index])
    model_axes = {name: grid_axis.axis for name, grid_axis in axes.items()}
    slots_left_after = slots_left if starts_frame else slots_left - 1

    matrix = 0
    for probability, draw in _distinct_draws(source):
        after = transitions.apply(steps, before, model_axes, jnp.asarray(draw, jnp.uint32))
        indices = [axes[name].index_of(after[name], slots_left_after) for name in axes]
        columns = np.ravel_multi_index(np.array(indices), sizes, mode="clip")
        rows = np.arange(len(columns))
        entries = np.full(len(rows), probability), (rows, columns)
        matrix = matrix + sparse.csr_array(entries, (len(rows), math.prod(sizes)))
    return matrix


def _kronecker(factors: Sequence[Matrix]) -> Matrix:
    """The joint transition matrix of independent parts."""
    from scipy import sparse

    return functools.reduce(
        lambda left, right: sparse.kron(left, right, "csr"), map(sparse.coo_array, factors)
    )


def _source_axes(grid: Grid, user: int) -> GridAxes:
    return {name: axis for name, axis in grid.axes(user).items() if name != "channel"}


def _slot_matrices(grid: Grid, system: System) -> tuple[Matrix, list[Matrix]]:
    """The transition matrix of an idle slot, and what each action adds to it.

    A user who sends has the matrix `idle + change`, where `change` is the effect of its successes.
    Multiplying that out over the users of an action gives one term for each subset of them.
    """
    # On the reachable grid a queue has the same transitions in every slot, so any slot will do.
    slots_left = len(system.length.mass)
    links, without_delivery, delivery_change = [], [], []
    for user, (source, link) in enumerate(system.parts_by_user()):
        axes = _source_axes(grid, user)
        unserved = _source_matrix(source, source.after_no_delivery(), axes, slots_left, False)
        served = _source_matrix(source, source.after_delivery(), axes, slots_left, False)
        links.append(link)
        without_delivery.append(unserved)
        delivery_change.append(served - unserved)

    @functools.cache
    def term(senders: Action) -> Matrix:
        by_link, by_source = [], []
        for user, link in enumerate(links):
            sends = user in senders
            by_link.append(link.matrix(grid.shape.members[user].channel_states, sends))
            by_source.append(delivery_change[user] if sends else without_delivery[user])
        return _kronecker(by_link + by_source)

    def change(action: Action) -> Matrix:
        sizes = range(1, len(action) + 1)
        return sum(term(subset) for size in sizes for subset in combinations(action, size))

    return term(()), [change(action) for action in list_actions(grid.shape)]


def _start_matrix(grid: Grid, system: System, length: int) -> Matrix:
    """The transition matrix from between frames to the first slot of a frame of this length."""
    from scipy import sparse

    factors = [sparse.eye_array(grid.channel_states)]
    for user, (source, _) in enumerate(system.parts_by_user()):
        axes = _source_axes(grid, user)
        factors.append(_source_matrix(source, source.at_frame_start(), axes, length, True))
    return _kronecker(factors)


def _end_matrix(grid: Grid) -> Matrix:
    """The transition matrix from the end of a frame to between frames, which forgets the queues."""
    from scipy import sparse

    states_between = np.arange(math.prod(grid.sizes_between_frames)).reshape(
        grid.sizes_between_frames
    )
    columns = np.broadcast_to(states_between, grid.sizes).ravel()
    return sparse.csr_array((np.ones(len(columns)), (np.arange(len(columns)), columns)))


class _Chain:
    """A system's transitions as sparse matrices, built from the same parts as the backup."""

    def __init__(self, system: System) -> None:
        grid = Grid.reachable(system.shape)
        self._idle, self._change_by_action = _slot_matrices(grid, system)
        # Each of these is weighted by the probability of its length.
        self._start_by_length = {
            length: system.length.mass[length] * _start_matrix(grid, system, length)
            for length in np.flatnonzero(system.length.mass).tolist()
        }
        self._end = _end_matrix(grid)

    def frame_matrix(self, policy: Shaped[np.ndarray, "..."]) -> Matrix:
        """The transition matrix P from the start of one frame to the start of the next.

        `policy` has int8 actions by slot and state, or probabilities by slot, action and state.
        """
        longest = len(policy)
        reached = 0 * self._start_by_length[longest]
        for slots_left in range(longest, 0, -1):
            # Frames of this length join in here.
            reached = reached + self._start_by_length.get(slots_left, 0)
            slot_policy = policy[slots_left - 1]
            is_deterministic = slot_policy.dtype == np.int8
            slot_matrix = self._idle
            for action, change in enumerate(self._change_by_action):
                probability = slot_policy == action if is_deterministic else slot_policy[action]
                slot_matrix = slot_matrix + change * probability.reshape(-1, 1)
            reached = reached @ slot_matrix
        return reached @ self._end


def factorise(system: System, policy: Shaped[np.ndarray, "..."]) -> LinearSolver:
    """Factorise (1 + e) I - P for a policy, and return a function that solves with the factors."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    chain = _chains.get(system_key(system, ("V", "discount", "bound")), lambda: _Chain(system))
    frame = chain.frame_matrix(policy)
    matrix = sparse.csc_array((1 + _DISCOUNT_RATE) * sparse.eye_array(frame.shape[0]) - frame)
    # The matrix is diagonally dominant, so pivoting would only add entries to the factors.
    return splu(matrix, diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def evaluate_policy(
    grid: Grid, solve: LinearSolver, values: BetweenFrames, residual: BetweenFrames
) -> BetweenFrames:
    """A policy's relative values, from any `values` and the `residual` that it leaves on them."""
    by_channel_state = residual.reshape(grid.channel_states, -1)
    # A constant for each state of the channels changes no action. The solve would magnify it by
    # 1 / e and lose digits, so it is taken out first.
    centred = by_channel_state - np.median(by_channel_state, axis=1, keepdims=True)
    updated = (values.ravel() + solve(centred.ravel())).reshape(by_channel_state.shape)
    return (updated - updated[:, :1]).reshape(values.shape)


def steady_distribution(grid: Grid, solve: LinearSolver, start: BetweenFrames) -> BetweenFrames:
    """The long-run distribution of a run from the distribution `start`, by inverse iteration.

    Each step solves mu' ((1 + e) I - P) = mu, and rescales mu' so that each state of the channels
    keeps its probability.
    """
    distribution = start.reshape(grid.channel_states, -1)
    channel_probabilities = distribution.sum(axis=1, keepdims=True)
    for _ in range(_MAX_INVERSE_ITERATIONS):
        updated = np.maximum(solve(distribution.ravel(), "T").reshape(distribution.shape), 0)
        updated *= channel_probabilities / np.maximum(updated.sum(axis=1, keepdims=True), 1e-300)
        change = np.abs(updated - distribution).sum()
        distribution = updated
        if change * _DISCOUNT_RATE < _STATIONARITY_TOLERANCE:
            break
    return distribution.reshape(start.shape)
