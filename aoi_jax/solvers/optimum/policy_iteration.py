"""Long-run averages by sparse direct solves, for chains on which iteration is slow.

Iteration needs about L^2 steps for a cycle of L frames. Policy iteration needs a few factorisations
whatever L is. What it finds is only a guess: the kernels in `average.py` still prove the bounds.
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
from aoi_jax.model.action_space import list_actions
from aoi_jax.model.identity import system_key
from aoi_jax.model.sampling import DRAW_RANGE, Categorical
from aoi_jax.model.source import Source
from aoi_jax.model.system import System
from aoi_jax.model.transitions import GridAxes, Transition
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum.value_iteration import BetweenFrames
from aoi_jax.storage.keys import Memo

Matrix = Any  # a sparse array of SciPy, which is slow to import
_MOST_ENTRIES, _MOST_FILL = 3e7, 3e8
# A frame ends the chain with this chance, which keeps it solvable however many cycles it has.
_LEAK = 1e-8
_MOST_REFINEMENTS = 100
_chains = Memo(4)


def fits(grid: Grid) -> bool:
    """The factors can fill in to about the states times those in which some age is 1."""
    between = math.prod(grid.between_sizes)
    fill = between * between // grid.shape.max_age
    shape = grid.shape
    branches = 2 ** (
        sum(len(member.axes) - 1 for member in shape.members) + shape.transmissions - 1
    )
    entries = grid.cells * grid.channel_states * branches * grid.action_count // shape.users
    return entries <= _MOST_ENTRIES and fill <= _MOST_FILL


def _draws(source: Source) -> list[tuple[float, np.uint32]]:
    """A draw for each way in which a source's random moves can go, with its chance."""
    laws = jax.tree.leaves(source, is_leaf=lambda node: isinstance(node, Categorical))
    steps = [law.mass.cumsum() for law in laws if isinstance(law, Categorical)]
    ends = np.unique(np.hstack([0, 1, *steps]).clip(0, 1))
    middles = ((ends[:-1] + ends[1:]) / 2 * DRAW_RANGE).astype(np.uint32)
    return list(zip(np.diff(ends), middles, strict=True))


def _move_matrix(
    source: Source, own: Sequence[Transition], axes: GridAxes, slots_left: int, starts_frame: bool
) -> Matrix:
    """Where a user's moves take each of its states. Before a frame, a queue has one state."""
    from scipy import sparse

    sizes = [axis.size for axis in axes.values()]
    refilled = [starts_frame and axis.axis.fewest is not None for axis in axes.values()]
    before = np.where(refilled, 1, sizes).tolist()
    variables = {
        name: jnp.asarray(axis.variable_values(slots_left).ravel()[index])
        for (name, axis), index in zip(
            axes.items(), np.indices(before).reshape(len(axes), -1), strict=True
        )
    }
    plain, matrix = {name: axis.axis for name, axis in axes.items()}, 0
    for chance, draw in _draws(source):
        after = transitions.apply(own, variables, plain, jnp.asarray(draw, jnp.uint32))
        later = slots_left if starts_frame else slots_left - 1
        indices = [axis.index_of(after[name], later) for name, axis in axes.items()]
        columns = np.ravel_multi_index(np.array(indices), sizes, mode="clip")
        entries = np.full(len(columns), chance), (np.arange(len(columns)), columns)
        matrix = matrix + sparse.csr_array(entries, (len(columns), math.prod(sizes)))
    return matrix


class _Chain:
    """A system's transitions as sparse matrices, built from the same parts as the backup."""

    def __init__(self, system: System) -> None:
        from scipy import sparse

        grid, (sources, links) = (
            Grid.reachable(system.shape),
            zip(*system.parts_by_user(), strict=True),
        )
        users, self.lengths = range(len(sources)), system.length.mass
        axes = [
            {key: own for key, own in grid.axes(user).items() if key != "channel"} for user in users
        ]
        states = [member.channel_states for member in system.shape.members]

        def product(*factors: Matrix) -> Matrix:
            return functools.reduce(
                lambda a, b: sparse.kron(a, b, "csr"), map(sparse.coo_array, factors)
            )

        # Indexed by its spare slots, a queue moves alike in every slot of the frame.
        any_slot, unserved, changed = len(self.lengths), [], []
        for source, own in zip(sources, axes, strict=True):
            unserved.append(_move_matrix(source, source.after_no_delivery(), own, any_slot, False))
            served = _move_matrix(source, source.after_delivery(), own, any_slot, False)
            changed.append(served - unserved[-1])

        @functools.cache
        def term(receivers: tuple[int, ...]) -> Matrix:
            """A slot under a set is the sum of these, over all its subsets."""
            by_link = (links[n].matrix(states[n], n in receivers) for n in users)
            return product(*by_link, *((changed if n in receivers else unserved)[n] for n in users))

        def start(length: int) -> Matrix:
            chosen = [source.at_frame_start() for source in sources]
            by_source = (_move_matrix(sources[n], chosen[n], axes[n], length, True) for n in users)
            return product(sparse.eye_array(grid.channel_states), *by_source)

        self.idle = term(())
        # What picking each set changes.
        self.changes = [
            sum(term(part) for size in range(len(own)) for part in combinations(own, size + 1))
            for own in list_actions(system.shape)
        ]
        self.starts = {n: self.lengths[n] * start(n) for n in np.flatnonzero(self.lengths).tolist()}
        between = np.arange(math.prod(grid.between_sizes)).reshape(grid.between_sizes)
        ends = np.broadcast_to(between, grid.sizes).ravel()
        self.end = sparse.csr_array((np.ones(len(ends)), (np.arange(len(ends)), ends)))

    def frame(self, policy: Shaped[np.ndarray, "..."]) -> Matrix:
        """From one frame's start to the next, under picks or their chances."""
        reached = 0 * self.starts[len(policy)]
        for slots_left in range(len(policy), 0, -1):
            own, reached = policy[slots_left - 1], reached + self.starts.get(slots_left, 0)
            shares = [own == n for n in range(len(self.changes))] if own.dtype == np.int8 else own
            picked = zip(self.changes, shares, strict=True)
            changes = (change * share.reshape(-1, 1) for change, share in picked)
            reached = reached @ sum(changes, self.idle)
        return reached @ self.end


def solver(system: System, policy: Shaped[np.ndarray, "..."]) -> Callable[..., np.ndarray]:
    """Solves `x = b + F x`, but for the leak, where F takes a policy through a frame."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    chain = _chains.get(system_key(system, ("V", "discount", "bound")), lambda: _Chain(system))
    frame = chain.frame(policy)
    matrix = sparse.csc_array((1 + _LEAK) * sparse.eye_array(frame.shape[0]) - frame)
    # The diagonal dominates, so pivoting would only add fill.
    return splu(matrix, diag_pivot_thresh=0, options={"SymmetricMode": True}).solve


def improved_values(
    grid: Grid, solve: Callable[..., np.ndarray], values: BetweenFrames, change: BetweenFrames
) -> BetweenFrames:
    """A policy's relative values, from any `values` and the `change` that its frame makes."""
    by_channels = change.reshape(grid.channel_states, -1)
    # A constant for each state of the channels changes no pick, and leaving it out keeps digits.
    step = solve((by_channels - np.median(by_channels, axis=1, keepdims=True)).ravel())
    moved = (values.ravel() + step).reshape(by_channels.shape)
    return (moved - moved[:, :1]).reshape(values.shape)


def steady_law(grid: Grid, solve: Callable[..., np.ndarray], first: BetweenFrames) -> BetweenFrames:
    """The long-run law of a run that starts from `first`."""
    law = first.reshape(grid.channel_states, -1)
    of_channels = law.sum(axis=1, keepdims=True)
    for _ in range(_MOST_REFINEMENTS):
        later = np.maximum(solve(law.ravel(), "T").reshape(law.shape), 0)
        later *= of_channels / np.maximum(later.sum(axis=1, keepdims=True), 1e-300)
        law, moved = later, np.abs(later - law).sum()
        if moved * _LEAK < 1e-17:
            break
    return law.reshape(first.shape)
