"""The paper's per-frame drift-plus-penalty policy."""

from typing import Literal

import numpy as np

from aoi_jax.dp.grid import Grid
from aoi_jax.dp.table import build_table, table_serves
from aoi_jax.model.identity import identity
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.runtime import Memo, digest
from aoi_jax.scheduling.frame_solver import EveryFrameSolver, ReusingSolver, WideSolver
from aoi_jax.scheduling.frame_table import TableReader
from aoi_jax.scheduling.planner import Footprint, Planner
from aoi_jax.scheduling.scheduler import Scheduler

tables = Memo(4)


class PfDPP(Planner):
    """Freeze Z at a frame's start, and minimise `E[sum_t V sum_i w_i A_i(t+1) - sum_j Z_j d_j(t)]`.

    All methods make the same decisions. `auto` reads one exact table where one serves, `reuse`
    solves each distinct frame once, and `every_frame` solves every frame of every rollout.
    """

    general = True
    unnamed_fields = ("method",)
    method: Literal["auto", "reuse", "every_frame"] = "auto"

    def terminal_and_backlog(self, system: System) -> tuple[np.ndarray, np.ndarray]:
        """The value after a frame for V = 1, and where Z starts."""
        return np.zeros((1,) * len(Grid.full(system.shape).sizes)), 0 * system.bounds

    def _method(self, shape: Shape) -> type[EveryFrameSolver | ReusingSolver | TableReader]:
        if self.method == "every_frame":
            return EveryFrameSolver
        return TableReader if self.method == "auto" and table_serves(shape) else ReusingSolver

    def footprint(self, shape: Shape, wide: bool) -> Footprint:
        method = self._method(shape)
        return (WideSolver if wide and method is not TableReader else method).footprint(shape)

    def scheduler(self, system: System) -> Scheduler:
        (terminal, backlog), method = self.terminal_and_backlog(system), self._method(system.shape)
        if not issubclass(method, TableReader):
            return method(terminal, first_backlog=backlog)
        key = identity(system, ignoring=("V", "bound")), digest(terminal)
        table = tables.get(key, lambda: build_table(system, terminal[..., None]))
        return TableReader(*table, np.int32(0), first_backlog=backlog)
