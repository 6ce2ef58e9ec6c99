"""Every ratio Z/V at which a frame's best pick changes, for one deadline user.

With V = 1 each cost to go is piecewise linear in Z. Going back a slot, the cost of each pick is
linear between the ratios where a later slot switches, so this slot's switches are crossings of
straight lines. They join the grid of ratios, and the next backup is exact again.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Int8

from aoi_jax.compiler.runtime import tuned_jit
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.system import System
from aoi_jax.solvers.bellman import Prices, can_send_on_grid, idle_value_and_savings, tie_margin
from aoi_jax.solvers.grid import Grid

_CROSSING = -1  # in place of a pick, where none is best on a whole interval


class Switches(NamedTuple):
    """From `ratio` upwards, the best pick in `cell` is `pick`."""

    ratio: Float[np.ndarray, " switches"]
    cell: Int[np.ndarray, " switches"]
    pick: Int[np.ndarray, " switches"]

    def take(self, rows: np.ndarray | slice) -> "Switches":
        return Switches(*(column[rows] for column in self))


class _Stretch(NamedTuple):
    """Costs to go at consecutive ratios, between which they are linear."""

    ratios: Float[np.ndarray, " ratios"]
    values: Float[np.ndarray, "states ratios"]

    def take(self, columns: np.ndarray | slice) -> "_Stretch":
        # For an array of columns, `take` is faster than indexing.
        sliced = isinstance(columns, slice)
        values = self.values[:, columns] if sliced else self.values.take(columns, axis=1)  # type: ignore[arg-type]
        return _Stretch(self.ratios[columns], values)

    def join(self, other: "_Stretch") -> "_Stretch":
        return _Stretch(*map(np.hstack, zip(self, other, strict=True)))


def _back_up_stretch(
    grid: Grid,
    system: System,
    ratios: Float[Array, " ratios"],
    later: Float[Array, "states ratios"],
    slots_left: Int[Array, ""],
) -> tuple[list[Array], Float[Array, "states ratios"], Int8[Array, "states ratios-1"]]:
    """Each pick's cost, the least of them, and the pick that is best on each whole interval."""
    later = later.reshape(*grid.sizes, -1)
    prices = _unit_prices(system, ratios)
    margin = tie_margin(system, prices)
    idle, savings = idle_value_and_savings(grid, system, prices, later, slots_left)
    # An empty queue is made worse than the last AoI user, yet finite, for interpolation.
    barred, costs = savings[-1] - 1e6 * margin, []
    for ready, saving in zip(can_send_on_grid(grid, system, slots_left), savings, strict=True):
        cost = jnp.broadcast_to(idle - jnp.where(ready, saving, barred), later.shape)
        costs.append(cost.reshape(grid.states, -1))
    least = functools.reduce(jnp.minimum, costs)
    picks = jnp.full((grid.states, len(ratios) - 1), _CROSSING, jnp.int8)
    for user in reversed(range(len(costs))):
        tied = costs[user] <= least + margin
        picks = jnp.where(tied[:, :-1] & tied[:, 1:], jnp.int8(user), picks)
    return costs, least, picks


back_up_stretch = tuned_jit(_back_up_stretch, one_core=True, static_argnums=(0,))


def _unit_prices(system: System, ratios: Float[AnyArray, " ratios"]) -> Prices:
    return Prices(1 + 0 * ratios, ratios[None][: system.shape.deadline_users])


def _lower_envelope(
    left: Float[np.ndarray, "lines users"],
    right: Float[np.ndarray, "lines users"],
    margins: Float[np.ndarray, "2 lines 1"],
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Follow the lowest of each row's straight lines from their left ends to their right ends.

    Each round gives the rows that go on, how far along they are (0 to 1), and their lowest line.
    """
    rows, along = np.arange(len(left)), np.zeros(len(left))
    lowest_at_left = left <= left.min(axis=1, keepdims=True) + margins[0]
    lowest = np.where(lowest_at_left, right, np.inf).argmin(axis=1)
    while len(rows):
        yield rows, along, lowest
        lead = np.maximum(left[rows] - left[rows, lowest, None], 0)
        lag = right[rows, lowest, None] - right[rows]
        overtakes = lag > margins[1, rows]
        meets = np.divide(lead, lead + lag, out=np.full(lead.shape, np.inf), where=overtakes)
        goes_on = meets.min(axis=1) < np.inf
        along = np.maximum(along, meets.min(axis=1))[goes_on]
        rows, lowest = rows[goes_on], meets.argmin(axis=1)[goes_on]


def _ratios_at_once(grid: Grid) -> int:
    """About a megabyte of values."""
    return int(np.clip(2**17 // grid.states, 32, 256))


def _advance(
    grid: Grid,
    system: System,
    stretch: _Stretch,
    slots_left: int,
    latest: Int8[np.ndarray, " states"],
) -> tuple[_Stretch, list[Switches]]:
    """Back a stretch up by one slot, and find its switches.

    `latest` holds each state's pick just below the stretch, and is updated to the pick at its end.
    """
    ratios, count, width = stretch.ratios, len(stretch.ratios), _ratios_at_once(grid)
    padded = stretch if count == width else stretch.take(np.minimum(np.arange(width), count - 1))
    backed_up = back_up_stretch(grid, system, *padded, np.int32(slots_left))
    costs, values, picks = jax.device_get(backed_up)
    picks = np.hstack([latest[:, None], picks[:, : count - 1]])
    latest[:] = picks[:, -1]
    notable = (picks[:, 1:] != picks[:, :-1]) | (picks[:, 1:] == _CROSSING)
    state, interval = np.divmod(np.flatnonzero(notable), count - 1)
    cell = (slots_left - 1) * grid.states + state
    starts = Switches(ratios[interval], cell, picks[state, interval + 1])
    crossing = starts.pick == _CROSSING

    ends = np.stack([interval[crossing], interval[crossing] + 1])
    left, right = np.stack([cost[state[crossing], ends] for cost in costs], axis=-1)
    margins = tie_margin(system, _unit_prices(system, ratios))[ends, None]
    found = [starts.take(~crossing)]
    for rows, along, pick in _lower_envelope(left, right, margins):
        low, high = ratios[ends[:, rows]]
        found.append(Switches(low + along * (high - low), starts.cell[crossing][rows], pick))

    # Many states switch at one ratio but for rounding, and one new ratio serves them all.
    new = np.setdiff1d(np.concatenate([part.ratio for part in found]), ratios)
    new = new[np.diff(new, prepend=0) > 1e-14 * new]
    above = np.searchsorted(ratios, new)
    share = (new - ratios[above - 1]) / (ratios[above] - ratios[above - 1])
    interpolated = (cost[:, above - 1] * (1 - share) + cost[:, above] * share for cost in costs)
    between = functools.reduce(np.minimum, interpolated)
    merged = _Stretch(ratios, values[:, :count]).join(_Stretch(new, between))
    return merged.take(np.argsort(merged.ratios)), found


def knots(system: System) -> Float[np.ndarray, " knots"]:
    """The ratios between which switches are looked for. Beyond them, age is lost in rounding."""
    powers = np.sort(np.append(8.0 ** np.arange(-2, 16), 2 ** np.arange(-2.25, 3, 0.5)))
    return np.append(0, system.weight.sum() * system.max_age * powers)


def _picks_by_ratio(
    grid: Grid,
    system: System,
    terminal: Float[np.ndarray, "..."],
    ratios: Float[np.ndarray, " knots"],
) -> Iterator[Switches]:
    """Each cell's picks, in the order of the ratios. A pick may repeat the one before.

    A slot hands a stretch on to the slot before it as soon as it has enough ratios, so memory does
    not grow with the number of switches. `waiting[n]` holds the costs with n slots left.
    """
    slots = grid.shape.frame_length
    last = np.broadcast_to(terminal, (*grid.sizes, len(ratios))).reshape(grid.states, -1)
    waiting = {0: _Stretch(ratios, last)}
    latest = np.full((slots, grid.states), _CROSSING, np.int8)
    width = _ratios_at_once(grid)
    for unfinished in range(slots):
        slot = unfinished
        while slot >= unfinished:
            enough = width if slot > unfinished else 2
            if slot == slots or len(waiting[slot].ratios) < enough:
                slot -= 1
                continue
            stretch = waiting[slot].take(slice(width))
            waiting[slot] = waiting[slot].take(slice(len(stretch.ratios) - 1, None))
            stretch, found = _advance(grid, system, stretch, slot + 1, latest[slot])
            yield from found
            slot += 1
            if slot in waiting and slot < slots:
                stretch = waiting[slot].take(slice(-1)).join(stretch)
            waiting[slot] = stretch


def find_switches(
    grid: Grid,
    system: System,
    terminal: Float[np.ndarray, "..."],
    ratios: Float[np.ndarray, " knots"],
    below: Switches | None,
) -> Switches:
    """Those between some knots, added to those `below` them.

    They are sorted by cell, then by ratio. Each cell's first entry is at ratio 0.
    """
    # Once glibc has freed a block this large, it stops returning smaller ones to the system, whose
    # page faults would otherwise double the time.
    np.empty(2**24, np.uint8)
    parts = [*[below] * (below is not None), *_picks_by_ratio(grid, system, terminal, ratios)]
    found = Switches(*map(np.concatenate, zip(*parts, strict=True)))
    found = found.take(np.lexsort((found.ratio, found.cell)))
    return found.take(np.append(True, (np.diff(found.cell) != 0) | (np.diff(found.pick) != 0)))
