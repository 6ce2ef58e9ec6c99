"""The paper's per-frame drift-plus-penalty policy."""

from typing import ClassVar, Literal

import numpy as np
from jaxtyping import Float

from aoi_jax.dp.grid import Grid
from aoi_jax.dp.table import build_table, table_serves
from aoi_jax.model.system import Shape, System, identity
from aoi_jax.policies._frame_solver import EveryFrameSolver, ReusingSolver
from aoi_jax.policies._frame_table import TableReader, table_footprint
from aoi_jax.policies._interface import Footprint, Planner, Policy
from aoi_jax.runtime import Memo, digest

_tables = Memo(4)


class PfDPP(Planner):
    """Freeze Z at the frame's start, and minimise `E[sum_t V sum_i w_i A_i(t+1) -
    sum_j Z_j d_j(t)]`.

    All methods make the same decisions. `auto` reads one exact table where one serves, `reuse`
    solves each distinct frame once, and `every_frame` solves every frame of every rollout.
    """

    _uses_v: ClassVar[bool] = True
    method: Literal["auto", "reuse", "every_frame"] = "auto"

    def _terminal_and_backlog(
        self, system: System
    ) -> tuple[Float[np.ndarray, "*between"], Float[np.ndarray, " deadline"]]:
        """The value after a frame for V = 1, and where Z starts."""
        return np.zeros((1,) * len(Grid.full(system.shape).sizes)), np.zeros(
            system.shape.deadline_users
        )

    def _footprint(self, shape: Shape) -> Footprint:
        if self.method == "every_frame":
            return EveryFrameSolver.footprint(shape)
        return (
            table_footprint(shape)
            if self.method == "auto" and table_serves(shape)
            else ReusingSolver.footprint(shape)
        )

    def prepare(self, system: System) -> Policy:
        terminal, backlog = self._terminal_and_backlog(system)
        if self.method == "every_frame":
            return EveryFrameSolver(terminal, backlog)
        if self.method == "reuse" or not table_serves(system.shape):
            return ReusingSolver(terminal, backlog)
        key = identity(system, ignoring=("V", "target")), digest(terminal)
        table = _tables.get(key, lambda: build_table(system, terminal[..., None]))
        return TableReader(table.edges, table.entries, np.int32(0), backlog)
