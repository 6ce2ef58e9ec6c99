"""The paper's per-frame drift-plus-penalty policy."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np

from aoi_jax.model.identity import system_key
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Footprint, Planner, RowWorkload
from aoi_jax.policies.base.scheduler import Scheduler
from aoi_jax.policies.pfdpp import method_costs
from aoi_jax.policies.pfdpp.frame_solvers import EveryFrameSolver, ReusingSolver
from aoi_jax.policies.pfdpp.table_reader import TableReader
from aoi_jax.solvers.frame.table import GrowingTable, table_serves
from aoi_jax.solvers.grid import Grid
from aoi_jax.storage.keys import Memo, digest

tables = Memo(4)


class PfDPP(Planner):
    """Freeze Z at a frame's start, and minimise `E[sum_t V sum_i w_i A_i(t+1) - sum_j Z_j d_j(t)]`.

    All methods make the same decisions. `table` reads one exact table where one serves, `reuse`
    solves each distinct frame once, and `every_frame` solves every frame of every rollout. `auto`
    takes whichever of the first two should be quicker.
    """

    supports_any_model = True
    fields_keyed_by_value = ("method",)
    method: Literal["auto", "table", "reuse", "every_frame"] = "auto"

    def terminal_and_backlog(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        """The value after a frame for V = 1, and where Z starts."""
        return np.zeros((1,) * len(Grid.full(system.shape).sizes)), 0 * system.bounds

    def _reads_table(self, shape: Shape) -> bool:
        return self.method in ("auto", "table") and table_serves(shape)

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        if self._reads_table(shape):
            return TableReader.footprint(shape)
        if on_gpu or self.method == "every_frame":
            return EveryFrameSolver.footprint(shape, on_gpu)
        return ReusingSolver.footprint(shape)

    def fastest_variant(self, work: Sequence[RowWorkload]) -> Planner:
        if self.method != "auto" or not table_serves(work[0].system.shape):
            return self
        quicker = method_costs.of_table(work) < method_costs.of_reuse(work)
        return self if quicker else dataclasses.replace(self, method="reuse")

    def _reader(self, system: System, ratio: float) -> Scheduler:
        terminal, backlog = self.terminal_and_backlog(system)
        key = digest(system_key(system, ignoring=("V", "bound")), terminal)
        table = tables.get(key, lambda: GrowingTable(system, terminal[..., None], key))
        return TableReader(*table.up_to(ratio), np.int32(0), table, first_backlog=backlog)

    def scheduler(self, system: System) -> Scheduler:
        if self.method == "table" and self._reads_table(system.shape):
            return self._reader(system, np.inf)
        terminal, backlog = self.terminal_and_backlog(system)
        solver = EveryFrameSolver if self.method == "every_frame" else ReusingSolver
        return solver(terminal, first_backlog=backlog)

    def extensible_scheduler(self, system: System) -> Scheduler:
        if self._reads_table(system.shape):
            return self._reader(system, method_costs.resting_ratio(system))
        return self.scheduler(system)
