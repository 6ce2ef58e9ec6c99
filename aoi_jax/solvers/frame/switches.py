"""Parametric dynamic programming: every ratio Z/V at which an optimal action of a frame changes.

This is for at most one virtual queue. Dividing the frame's cost by V leaves the ratio r = Z/V as
its only parameter. The cost of a fixed policy is linear in r, so the optimal cost to go, which is
a minimum over policies, is piecewise linear in r. It is known exactly from its values at the ratios
where it bends. A *switch* is a ratio at which the optimal action of one cell changes.

Suppose that the costs to go with n - 1 slots left are linear between the ratios on some list. With
n slots left, the cost of each action is then linear between them too, so the switches of that slot
are crossings of straight lines. They are added to the list, and the next backup is exact again.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Int8

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.cost_scales import cost_scale
from aoi_jax.model.system import System
from aoi_jax.solvers.bellman import Prices, allowed_actions, idle_value_and_advantages, tie_margin
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.joint_mdp import JointMdp

# This stands in place of an action where no single one is optimal on a whole interval of ratios.
_CROSSING = -1
# An action that is not allowed is made worse than one that is by this many tie margins.
_FORBIDDEN_PENALTY = 1e6
# Two switches whose ratios are this close, relatively, differ only by rounding.
_SAME_RATIO_TOLERANCE = 1e-14
# One backup takes about a megabyte of float64 values, within these limits on the number of ratios.
_VALUES_PER_BACKUP = 2**17
_MIN_RATIOS_PER_BACKUP = 32
_MAX_RATIOS_PER_BACKUP = 256


class Switches(NamedTuple):
    """A list of switches. From `ratio` upwards, the optimal action in `cell` is `action`.

    Here an action is a position in `candidate_actions`, so that a lower one wins a tie.
    """

    ratio: Float[np.ndarray, " switches"]
    cell: Int[np.ndarray, " switches"]
    action: Int[np.ndarray, " switches"]

    def take(self, rows: np.ndarray | slice) -> "Switches":
        return Switches(*(column[rows] for column in self))


class _Stretch(NamedTuple):
    """One slot's optimal costs to go at consecutive ratios, between which they are linear."""

    ratios: Float[np.ndarray, " ratios"]
    values: Float[np.ndarray, "states ratios"]

    def take(self, columns: np.ndarray | slice) -> "_Stretch":
        if isinstance(columns, slice):
            return _Stretch(self.ratios[columns], self.values[:, columns])
        # For an array of columns, `take` is faster than indexing.
        return _Stretch(self.ratios[columns], self.values.take(columns, axis=1))

    def join(self, other: "_Stretch") -> "_Stretch":
        ratios = np.hstack([self.ratios, other.ratios])
        return _Stretch(ratios, np.hstack([self.values, other.values]))


class _BackedUp(NamedTuple):
    """One slot's backup at the ratios of a stretch."""

    action_costs: list[Float[AnyArray, "states ratios"]]  # the cost to go of each action
    values: Float[AnyArray, "states ratios"]  # the least of those
    margins: Float[AnyArray, "#states ratios"]  # how close two of them must be to tie
    # For each interval between two ratios, the first action that is optimal at both its ends, or
    # else `_CROSSING`.
    actions: Int8[AnyArray, "states intervals"]


def candidate_actions(grid: Grid, mdp: JointMdp) -> Int[np.ndarray, " actions"]:
    """The numbers of the joint actions that some state allows, in the order that breaks ties."""
    return np.array(list(allowed_actions(grid, mdp, 1)))


def _back_up_stretch(
    grid: Grid,
    mdp: JointMdp,
    V: Float[Array, " ratios"],
    ratios: Float[Array, " ratios"],
    next_values: Float[Array, "states ratios"],
    slots_left: Int[Array, ""],
) -> _BackedUp:
    """Do a Bellman backup at each Z in `ratios`. A system without a virtual queue ignores those."""
    next_values = next_values.reshape(*grid.sizes, -1)
    prices = Prices(V, ratios[None][: len(grid.shape.constraints)])
    idle_value, advantages = idle_value_and_advantages(grid, mdp, prices, next_values, slots_left)
    with_idling: list[Any] = [*advantages, 0]
    margin = tie_margin(grid, mdp, prices, idle_value)

    def by_state(array: Array) -> Array:
        return jnp.broadcast_to(array, next_values.shape).reshape(grid.states, -1)

    # An action that is not allowed must never be picked, but an infinite cost could not be
    # interpolated. So it is made a little worse than some action that is allowed.
    allowed = allowed_actions(grid, mdp, slots_left)
    some_allowed: Any = None
    for action, mask in allowed.items():
        is_first = some_allowed is None or mask is np.True_
        advantage = with_idling[action]
        some_allowed = advantage if is_first else jnp.where(mask, advantage, some_allowed)
    forbidden = some_allowed - _FORBIDDEN_PENALTY * margin
    action_costs = [
        by_state(idle_value - jnp.where(mask, with_idling[action], forbidden))
        for action, mask in allowed.items()
    ]
    values = functools.reduce(jnp.minimum, action_costs)
    margins = by_state(margin) if margin.ndim > 1 else margin[None]

    actions = jnp.full((grid.states, len(ratios) - 1), _CROSSING, jnp.int8)
    for position, (cost, mask) in reversed(
        list(enumerate(zip(action_costs, allowed.values(), strict=True)))
    ):
        is_optimal = (cost <= values + margins) & by_state(mask)
        actions = jnp.where(is_optimal[:, :-1] & is_optimal[:, 1:], jnp.int8(position), actions)
    return _BackedUp(action_costs, values, margins, actions)


back_up_stretch = CachedJit(_back_up_stretch, one_core=True, static_argnums=(0,))


def _lower_envelope(
    left: Float[np.ndarray, "rows lines"],
    right: Float[np.ndarray, "rows lines"],
    margins: Float[np.ndarray, "2 rows 1"],
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Follow the lowest of each row's straight lines, from the left of an interval to its right.

    `left` and `right` are the heights of the lines at the two ends, and `margins` says how close
    two heights must be to tie at each end.

    Yields:
        For the first piece of each envelope, then for the second, and so on: the rows that have
        such a piece, where it begins (from 0 at the left to 1 at the right), and its line.
    """
    left_margin, right_margin = margins
    rows = np.arange(len(left))
    position = np.zeros(len(left))
    is_lowest_at_left = left <= left.min(axis=1, keepdims=True) + left_margin
    lowest = np.where(is_lowest_at_left, right, np.inf).argmin(axis=1)
    while len(rows):
        yield rows, position, lowest
        above_at_left = np.maximum(left[rows] - left[rows, lowest, None], 0)
        below_at_right = right[rows, lowest, None] - right[rows]
        crossings = np.divide(
            above_at_left,
            above_at_left + below_at_right,
            out=np.full(above_at_left.shape, np.inf),
            where=below_at_right > right_margin[rows],
        )
        first_crossing = crossings.min(axis=1)
        is_crossed = first_crossing < np.inf
        position = np.maximum(position, first_crossing)[is_crossed]
        lowest = crossings.argmin(axis=1)[is_crossed]
        rows = rows[is_crossed]


def _ratios_per_backup(grid: Grid) -> int:
    ratios = _VALUES_PER_BACKUP // grid.states
    return int(np.clip(ratios, _MIN_RATIOS_PER_BACKUP, _MAX_RATIOS_PER_BACKUP))


def actions_at(
    grid: Grid, mdp: JointMdp, terminal: Float[np.ndarray, "..."], V: np.ndarray, Z: np.ndarray
) -> Int[np.ndarray, "pairs cells"]:
    """Solve the frame for a few pairs of V and Z, with the code that is compiled for the search."""
    # Each pair is repeated, so that it is both ends of an interval.
    columns = (np.arange(_ratios_per_backup(grid)) // 2).clip(max=len(V) - 1)
    values = np.broadcast_to(terminal, (*grid.sizes, 1)).reshape(-1, 1) * V[columns]
    by_slot = []
    for slots_left in np.arange(1, grid.shape.frame_length + 1, dtype=np.int32):
        backed_up = back_up_stretch(grid, mdp, V[columns], Z[columns], values, slots_left)
        values = np.asarray(backed_up.values)
        by_slot.append(np.asarray(backed_up.actions)[:, : 2 * len(V) : 2])
    return np.concatenate(by_slot).T.astype(int)


def _switches_in_stretch(
    ratios: Float[np.ndarray, " ratios"],
    backed_up: _BackedUp,
    actions: Int8[np.ndarray, "states ratios"],
    first_cell: int,
) -> list[Switches]:
    """Find one slot's switches from its backup.

    Column 0 of `actions` has the actions just below the stretch, and each further column those on
    one interval. `first_cell` is the number of the cell of state 0 in this slot.
    """
    may_switch = (actions[:, 1:] != actions[:, :-1]) | (actions[:, 1:] == _CROSSING)
    state, interval = np.divmod(np.flatnonzero(may_switch), len(ratios) - 1)
    at_left_ends = Switches(ratios[interval], first_cell + state, actions[state, interval + 1])
    has_crossing = at_left_ends.action == _CROSSING
    switches = [at_left_ends.take(~has_crossing)]

    ends = np.stack([interval[has_crossing], interval[has_crossing] + 1])
    state = state[has_crossing]
    left, right = np.stack([cost[state, ends] for cost in backed_up.action_costs], axis=-1)
    margins = backed_up.margins[state % len(backed_up.margins), ends, None]
    cells = at_left_ends.cell[has_crossing]
    for rows, position, action in _lower_envelope(left, right, margins):
        low, high = ratios[ends[:, rows]]
        switches.append(Switches(low + position * (high - low), cells[rows], action))
    return switches


def _values_at_switches(
    ratios: Float[np.ndarray, " ratios"], action_costs: list[np.ndarray], switches: list[Switches]
) -> _Stretch:
    """The optimal costs to go at the switches that are not among `ratios` already."""
    new_ratios = np.setdiff1d(np.concatenate([part.ratio for part in switches]), ratios)
    # Many states switch at the same ratio but for rounding, and one new ratio serves them all.
    new_ratios = new_ratios[np.diff(new_ratios, prepend=0) > _SAME_RATIO_TOLERANCE * new_ratios]
    above = np.searchsorted(ratios, new_ratios)
    below = above - 1
    share = (new_ratios - ratios[below]) / (ratios[above] - ratios[below])
    interpolated = (cost[:, below] * (1 - share) + cost[:, above] * share for cost in action_costs)
    return _Stretch(new_ratios, functools.reduce(np.minimum, interpolated))


def _go_back_one_slot(
    grid: Grid,
    mdp: JointMdp,
    stretch: _Stretch,
    slots_left: int,
    latest_actions: Int8[np.ndarray, " states"],
) -> tuple[_Stretch, list[Switches]]:
    """Back a stretch up by one slot. Return it with `slots_left` slots left, and its switches.

    `latest_actions` holds each state's action just below the stretch. It is updated in place to
    the action on the stretch's last interval.
    """
    ratios = stretch.ratios
    count = len(ratios)
    # JAX compiles anew for each shape, so a short stretch is padded with copies of its last ratio.
    width = _ratios_per_backup(grid)
    padded = stretch if count == width else stretch.take(np.minimum(np.arange(width), count - 1))
    arguments = np.ones(width), padded.ratios, padded.values, np.int32(slots_left)
    backed_up = jax.device_get(back_up_stretch(grid, mdp, *arguments))
    action_costs, values, _, actions = backed_up

    actions = np.hstack([latest_actions[:, None], actions[:, : count - 1]])
    latest_actions[:] = actions[:, -1]
    first_cell = (slots_left - 1) * grid.states
    switches = _switches_in_stretch(ratios, backed_up, actions, first_cell)

    at_switches = _values_at_switches(ratios, action_costs, switches)
    merged = _Stretch(ratios, values[:, :count]).join(at_switches)
    return merged.take(np.argsort(merged.ratios)), switches


def large_slot_cost(system: System) -> float:
    """About the objective's largest cost in a slot, if it grows no faster than a linear age."""
    return cost_scale(system) * (system.max_age if system.shape.minimises_aoi else 1)


def initial_ratios(system: System) -> Float[np.ndarray, " ratios"]:
    """The ratios from which the search for switches starts: 0, and multiples of a slot's cost.

    They are closest together near the largest cost of a slot, where most switches lie. Beyond the
    last of them, the cost of age is lost in rounding.
    """
    coarse = 8.0 ** np.arange(-2, 16)
    fine = 2 ** np.arange(-2.25, 3, 0.5)
    return np.append(0, large_slot_cost(system) * np.sort(np.append(coarse, fine)))


def _search_all_slots(
    grid: Grid,
    mdp: JointMdp,
    terminal: Float[np.ndarray, "..."],
    ratios: Float[np.ndarray, " ratios"],
) -> Iterator[Switches]:
    """Yield each cell's switches in the order of their ratios. An action may repeat the last one.

    Finishing one slot before starting the next would hold every state's value at every switch. So
    the slots form a pipeline, in which a slot hands a stretch on as soon as it has enough ratios
    for one backup. Memory then does not grow with the number of switches.
    """
    slots = grid.shape.frame_length
    width = _ratios_per_backup(grid)
    last_values = np.broadcast_to(terminal, (*grid.sizes, len(ratios))).reshape(grid.states, -1)
    # `pending[n]` holds the costs to go with n slots left that have yet to be backed up.
    pending = {0: _Stretch(ratios, last_values)}
    latest_actions = np.full((slots, grid.states), _CROSSING, np.int8)
    for draining in range(slots):
        # `pending[draining]` will get no more ratios, so it is backed up to its last interval.
        stage = draining
        while stage >= draining:
            ratios_needed = width if stage > draining else 2
            if stage == slots or len(pending[stage].ratios) < ratios_needed:
                stage -= 1
                continue
            stretch = pending[stage].take(slice(width))
            # Consecutive stretches share one ratio, so that no interval is left out.
            pending[stage] = pending[stage].take(slice(len(stretch.ratios) - 1, None))
            stretch, switches = _go_back_one_slot(
                grid, mdp, stretch, stage + 1, latest_actions[stage]
            )
            yield from switches
            stage += 1
            if stage in pending and stage < slots:
                stretch = pending[stage].take(slice(-1)).join(stretch)
            pending[stage] = stretch


def find_switches(
    grid: Grid,
    mdp: JointMdp,
    terminal: Float[np.ndarray, "..."],
    ratios: Float[np.ndarray, " ratios"],
    known: Switches | None,
) -> Switches:
    """Find all switches up to the last of `ratios`.

    Args:
        terminal: The cost to go after the frame, for V = 1.
        ratios: Consecutive entries of `initial_ratios`.
        known: The switches below the first of `ratios`, or None if that is 0.

    Returns:
        The switches, sorted by cell and then by ratio. Each cell's first entry is at ratio 0.
    """
    # This array is freed at once. After glibc has freed a block this large, it stops returning
    # smaller ones to the operating system. Their page faults would otherwise double the time.
    np.empty(2**24, np.uint8)
    parts = [] if known is None else [known]
    parts += _search_all_slots(grid, jax.device_put(mdp), terminal, ratios)
    switches = Switches(*map(np.concatenate, zip(*parts, strict=True)))
    switches = switches.take(np.lexsort((switches.ratio, switches.cell)))
    differs_from_previous = (np.diff(switches.cell) != 0) | (np.diff(switches.action) != 0)
    return switches.take(np.append(True, differs_from_previous))
