"""The states of a system of user models that some policy can lead a run to.

A user's tables cover every combination of its variables, and the grid every combination of users.
Many of those never occur. Two users with the same period, for one, keep their distance in phase.
Such states can have another long-run cost than the run has, so the optimum must leave them out.

The search is breadth first. Here a user's state includes its channel, and joint states are numbered
*by user*: in row-major order over the users' states, whereas the grid has all channels first.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.conflicts import neighbours
from aoi_jax.model.identity import system_key
from aoi_jax.model.link import Link
from aoi_jax.model.mdp.source import Signals
from aoi_jax.model.mdp.tables import ActionTables, SparseKernel, UserTables
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.solvers.cost_caps import capped
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.user_models.tabulated import (
    TabulatedSystem,
    attach,
    check_outcome_count,
    tables_by_user,
)
from aoi_jax.storage.memo import Memo

# A sparse array of SciPy. SciPy is slow to import, so each function imports it when it is called.
Matrix = Any
States = Int[np.ndarray, " _"]

# Rounding leaves probabilities as small as 1 - 0.7 - 0.3, which must not count as transitions.
_ROUNDING_PROBABILITY = 1e-15
_state_spaces = Memo(4)
_compiled_tables = CachedJit(tables_by_user, jit=jax.jit)


class UserMatrices(NamedTuple):
    """One user's transitions. An action's matrix has empty rows where it is not allowed."""

    by_action: list[Matrix]
    signals: list[Signals]  # for each action, its mean signals by state
    frame_start: Matrix
    first_distribution: Float[np.ndarray, " states"]


@dataclasses.dataclass(frozen=True, eq=False)
class StateSpace:
    """What the optimum knows of a system's states. None of it depends on the prices.

    Attributes:
        tables: Each user's MDP, as arrays.
        matrices: The same, as sparse matrices.
        grid_index: The position on the flattened grid of each state, as numbered by user.
        first_distribution: The distribution before a run's first frame, on the grid.
        reachable: The states that can occur between frames, and then with 1, 2, ... slots left.
    """

    tables: list[UserTables]
    matrices: list[UserMatrices]
    grid_index: Int[np.ndarray, " states"]
    first_distribution: Float[np.ndarray, "*sizes"]
    reachable: Bool[np.ndarray, " layers *sizes"]

    def costs(self, weights: Float[np.ndarray, " users"]) -> list[np.ndarray]:
        """Return each user's cost in each of its states, times its weight."""
        pairs = zip(weights, self.tables, strict=True)
        return [weight * np.asarray(tables.cost) for weight, tables in pairs]

    def with_cost_cap(self, weights: Float[np.ndarray, " users"], cap: float) -> "StateSpace":
        """Return a copy in whose `tables` no weighted cost is above the cap."""
        tables = [
            tables._replace(cost=capped(np.asarray(tables.cost), weight, cap))
            for weight, tables in zip(weights, self.tables, strict=True)
        ]
        return dataclasses.replace(self, tables=tables)

    def tabulated(self, system: System) -> TabulatedSystem:
        """Return the system with all that value iteration needs."""
        reachable, first = self.reachable[0, ..., None], self.first_distribution[..., None]
        return attach(system, self.tables, reachable=reachable, first_distribution=first)


def state_space(system: System) -> StateSpace:
    """Tabulate a system's users, and find its reachable states. The result is cached."""
    key = system_key(system, ignoring=("V", "discount", "bound"))
    return _state_spaces.get(key, lambda: _explore(system))


@on_cpu_in_float64
def _explore(system: System) -> StateSpace:
    check_outcome_count(system)
    grid = Grid.full(system.shape)
    tables = jax.device_get(_compiled_tables(system))
    matrices = [
        _user_matrices(tables[user], link, system.shape.members[user].channel_states)
        for user, (_, link) in enumerate(system.parts_by_user())
    ]
    axes_by_user = np.argsort([user for user, _ in grid.layout], kind="stable")
    grid_index = np.arange(grid.states).reshape(grid.sizes).transpose(axes_by_user).ravel()
    first = functools.reduce(np.kron, [user.first_distribution for user in matrices])
    reachable = _search(system, matrices, first > 0)
    by_grid = np.argsort(grid_index)
    return StateSpace(
        tables,
        matrices,
        grid_index,
        first[by_grid].reshape(grid.sizes),
        reachable[:, by_grid].reshape(len(reachable), *grid.sizes),
    )


def _user_matrices(tables: UserTables, link: Link, channels: int) -> UserMatrices:
    from scipy import sparse

    states = len(tables.first_distribution)
    size = channels * states

    def by_row(table: np.ndarray) -> np.ndarray:
        return np.broadcast_to(table, (channels, *table.shape[1:])).reshape(size, -1)

    def of_kernel(kernel: SparseKernel) -> Matrix:
        """The channel's state stays as it is."""
        rows = np.arange(size)[:, None]
        columns = rows - rows % states + by_row(np.asarray(kernel.next_state))
        probability = by_row(np.asarray(kernel.probability))
        is_possible = probability > _ROUNDING_PROBABILITY
        places = np.nonzero(is_possible)[0], columns[is_possible]
        return sparse.csr_array((probability[is_possible], places), (size, size))

    def weighted(weights: np.ndarray, matrix: Matrix) -> Matrix:
        weights = np.where(weights > _ROUNDING_PROBABILITY, weights, 0)
        return sparse.diags_array(by_row(weights).ravel()) @ matrix

    success_matrix = link.matrix(channels, successes_only=True)
    failure_matrix = link.matrix(channels, successes_only=False) - success_matrix
    success, failure = (
        sparse.kron(matrix * (matrix > _ROUNDING_PROBABILITY), sparse.eye_array(states), "csr")
        for matrix in (success_matrix, failure_matrix)
    )
    link_success = success_matrix.sum(axis=1).repeat(states)
    by_action, signals = [], []
    for action in tables.actions:
        missed, delivered = of_kernel(action.if_not_delivered), of_kernel(action.if_delivered)
        decoding = np.asarray(action.success)
        if_link_succeeds = weighted(1 - decoding, missed) + weighted(decoding, delivered)
        matrix = weighted(1.0 * action.allowed, missed @ failure + if_link_succeeds @ success)
        matrix.eliminate_zeros()
        by_action.append(sparse.csr_array(matrix))
        signals.append(_mean_signals(tables, action, link_success.reshape(channels, states)))
    # A link lists its stationary probabilities from the last state to the first.
    first_channel = link.start.mass[::-1][:channels] if channels > 1 else np.ones(1)
    first = np.kron(first_channel, tables.first_distribution)
    return UserMatrices(by_action, signals, of_kernel(tables.frame_start), first)


def _mean_signals(
    tables: UserTables, action: ActionTables, link_success: Float[np.ndarray, "channels states"]
) -> Signals:
    success = link_success * action.success
    drops = success * action.drops_if_delivered + (1 - success) * action.drops_if_not_delivered
    by_state = tables.cost, action.energy, success * action.deliveries, drops
    return Signals(*(np.broadcast_to(signal, success.shape).ravel() for signal in by_state))


def _search(
    system: System, matrices: Sequence[UserMatrices], is_first: Bool[np.ndarray, " states"]
) -> Bool[np.ndarray, "layers states"]:
    """Return the reachable states between frames, and then with 1, 2, ... slots left."""
    total, longest = len(is_first), system.shape.frame_length
    reached = np.zeros((1 + longest, total), bool)
    moves = [
        (user.by_action[0], sum(user.by_action[1:], 0 * user.by_action[0])) for user in matrices
    ]

    def newly_reached(layer: int, states: States) -> States:
        states = np.unique(states[~reached[layer, states]])
        reached[layer, states] = True
        return states

    frontier = newly_reached(0, np.flatnonzero(is_first))
    while len(frontier):
        started = frontier
        for user in reversed(matrices):
            started = _move_last_user(started, user.frame_start, total)
        frontier = frontier[:0]
        for slots_left in range(longest, 0, -1):
            if system.length.mass[slots_left] > 0:
                frontier = np.append(frontier, started)
            frontier = newly_reached(slots_left, frontier)
            frontier = _after_slot(frontier, moves, system.shape, total)
        frontier = newly_reached(0, frontier)
    return reached


def _after_slot(
    states: States, moves: Sequence[tuple[Matrix, Matrix]], shape: Shape, total: int
) -> States:
    """Return the states that can follow. `moves` has each user's idling and its ways to send."""
    in_conflict = neighbours(shape)
    # The states after the later users have moved, by how many of those sent, and whom they block.
    reached: dict[tuple[int, frozenset[int]], States] = {(0, frozenset()): states}
    for user, (idling, sending) in reversed(list(enumerate(moves))):
        parts = defaultdict(list)
        for (senders, blocked), some in reached.items():
            parts[senders, blocked - {user}].append(_move_last_user(some, idling, total))
            if senders < shape.transmissions and user not in blocked:
                now_blocked = blocked | {other for other in in_conflict[user] if other < user}
                parts[senders + 1, now_blocked].append(_move_last_user(some, sending, total))
        reached = {key: functools.reduce(np.union1d, arrays) for key, arrays in parts.items()}
    return np.concatenate(list(reached.values()))


def _move_last_user(states: States, matrix: Matrix, total: int) -> States:
    """Return the states that follow if the last user moves, numbered with that user first.

    So after every user has had its turn, from the last to the first, the numbering is as before.
    """
    from scipy import sparse

    if not len(states):
        return states
    size = matrix.shape[0]
    others, own = np.divmod(states, size)
    others, rows = np.unique(others, return_inverse=True)
    before = sparse.csr_array((np.ones(len(states)), (rows, own)), (len(others), size))
    rows, own = (before @ matrix).nonzero()
    return own.astype(int) * (total // size) + others[rows]
