"""The frame policy for every ratio Z/V in one exact table, for at most one deadline user."""

import threading
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Int64

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.solvers.bellman import can_send_on_grid
from aoi_jax.solvers.frame.switches import Switches, find_switches, knots
from aoi_jax.solvers.grid import Grid
from aoi_jax.storage import disk_cache

# There are about as many switches as cells, so the work grows as the square of these.
MOST_STATES, MOST_CELLS = 5_000, 100_000
_ON_A_SWITCH = 1e-9  # a ratio this close to a switch is a tie
_PICK_BITS = 8
_COMPARED_EDGES = 32  # up to this many, comparing with all is faster than a search


class PolicyTable(NamedTuple):
    """A cell can switch back and forth, so ratios are cut into layers where each switches once.

    An entry is the float64 threshold with the picks below and above it in its lowest 16 bits: one
    read gives a decision. Layer 0 is for V = 0. Layer 1 begins at ratio 0, and the rest at `edges`.
    """

    edges: Float[AnyArray, " edges"]
    entries: Int64[AnyArray, "layers cells"]
    reach: Float[AnyArray, ""]  # it holds up to this ratio


def table_serves(shape: Shape) -> bool:
    grid = Grid.reachable(shape)
    small = grid.within_limits and grid.states <= MOST_STATES and grid.cells <= MOST_CELLS
    return small and shape.deadline_users <= 1 and not shape.features


def locate(
    edges: Float[Array, " edges"], V: Float[Array, ""], backlog: Float[Array, ""]
) -> tuple[Int[Array, ""], Int64[Array, ""]]:
    """The layer for a frame, and its ratio in the form that `decide` takes."""
    ratio = jnp.minimum(backlog / jnp.where(V > 0, V, 1), 1e300)
    if len(edges) <= _COMPARED_EDGES:
        passed = (ratio >= edges).sum()
    else:
        passed = jnp.searchsorted(edges, ratio, side="right")
    layer = jnp.where(V > 0, 1 + passed, 0)
    # Positive floats are ordered as their bits are.
    return layer.astype(jnp.int32), lax.bitcast_convert_type(ratio, jnp.int64) | 0xFFFF


def decide(entry: Int64[Array, "*cells"], ratio: Int64[Array, ""]) -> Int[Array, "*cells"]:
    return jnp.where(ratio >= entry, entry >> _PICK_BITS, entry).astype(jnp.int32) & 0xFF


def _layer_starts(cells: Int[np.ndarray, " switches"]) -> list[int]:
    starts, switched = [0], set[int]()
    for position, cell in enumerate(cells.tolist()):
        if cell in switched:
            starts.append(position)
            switched.clear()
        switched.add(cell)
    return starts


def _deadline_first(grid: Grid, system: System) -> Int[np.ndarray, " cells"]:
    """The picks at V = 0, where sending a packet is never worse and AoI users all tie."""
    slots_left = np.arange(1, grid.shape.frame_length + 1).reshape(-1, *[1] * (len(grid.sizes) + 1))
    waiting = can_send_on_grid(grid, system, slots_left)[0]
    return np.broadcast_to(np.where(waiting, 0, 1), (len(slots_left), *grid.sizes, 1)).ravel()


def _thresholds(found: Switches) -> tuple[Int[np.ndarray, " cells"], Switches]:
    """Each cell's pick at ratio 0, and the later switches in the order of their thresholds."""
    later = np.append(False, np.diff(found.cell) == 0)
    # A ratio that lies on a switch goes to the user who wins ties.
    wins_ties = found.pick < np.roll(found.pick, 1)
    ratio = found.ratio * np.where(wins_ties, 1 - _ON_A_SWITCH, 1 + _ON_A_SWITCH)
    ratio = (ratio.view(np.int64) & ~0xFFFF).view(float)
    while len(overtaken := np.flatnonzero(later & (ratio < np.roll(ratio, 1)))):
        ratio[overtaken] = ratio[overtaken - 1]
    switches = found._replace(ratio=ratio).take(later)
    return found.pick[~later], switches.take(np.argsort(switches.ratio, kind="stable"))


class GrowingTable:
    """Most switches lie at ratios that a run never reaches, so they are found only on request."""

    def __init__(self, system: System, terminal: Float[np.ndarray, "..."], key: str) -> None:
        """`terminal` is the value after the frame, for V = 1. `key` names it in the cache."""
        self._system, self._terminal, self._key = system, terminal, key
        self._grid, self._lock = Grid.reachable(system.shape), threading.Lock()
        self._at_zero_v = _deadline_first(self._grid, system)
        self._found: Switches | None = None
        self._table: PolicyTable | None = None
        self._reach = 0.0
        if not system.shape.aoi_users:
            cells = np.arange(len(self._at_zero_v))
            self._found, self._reach = Switches(0.0 * cells, cells, self._at_zero_v), np.inf
        elif stored := disk_cache.read(key):
            self._reach, self._found = float(stored.pop("reach")), Switches(**stored)

    @on_cpu_in_float64
    def up_to(self, ratio: float) -> PolicyTable:
        with self._lock:
            if self._found is None or ratio > self._reach:
                every = knots(self._system)
                first, last = np.searchsorted(every, [self._reach, ratio]).tolist()
                part = every[first : max(last, first + 1) + 1]
                self._found = find_switches(
                    self._grid, self._system, self._terminal, part, self._found
                )
                self._reach, self._table = part[-1] if part[-1] < every[-1] else np.inf, None
                disk_cache.write(
                    self._key, self._found._asdict() | {"reach": np.array(self._reach)}
                )
            self._table = self._table or _layered(self._found, self._at_zero_v, self._reach)
            return self._table


def _layered(found: Switches, at_zero_v: Int[np.ndarray, " cells"], reach: float) -> PolicyTable:
    picks, switches = _thresholds(found)
    starts = _layer_starts(switches.cell)
    never = np.float64(np.inf).view(np.int64)
    entries = np.empty((len(starts) + 1, len(picks)), np.int64)
    entries[0] = never | at_zero_v
    for layer, start, stop in zip(entries[1:], starts, [*starts[1:], None], strict=True):
        ratio, cell, after = switches.take(slice(start, stop))
        layer[:] = never | picks
        layer[cell] = ratio.view(np.int64) | after << _PICK_BITS | picks[cell]
        picks[cell] = after
    return PolicyTable(switches.ratio[starts[1:]], entries, np.float64(reach))
