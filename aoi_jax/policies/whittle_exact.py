"""The true Whittle index of each AoI user, with its cap, channel memory, arrivals and cost."""

import numpy as np
from jaxtyping import PyTree

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.actions import Priorities
from aoi_jax.model.identity import system_key
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES, Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.age_table import AgeTable
from aoi_jax.policies.base.planner import Footprint, Planner
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.priorities import drift_plus_penalty
from aoi_jax.policies.base.scheduler import ByPriority, Scheduler
from aoi_jax.solvers.bound.arms import families, table_entries
from aoi_jax.solvers.bound.whittle_index import whittle_indices
from aoi_jax.storage.keys import Memo

_schedulers = Memo(4)


class WhittleExact(Planner):
    """Pick the largest of V times the index and `Z p`."""

    ignores = ("discount",)
    supported_features = BUILT_IN_FEATURES

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        entries = table_entries(shape)
        solving = 48 * 32 * entries // max(shape.aoi_users, 1) + min(48 * entries**2, 4 * 10**8)
        return Footprint(solving + 32 * entries, 12 * entries, seconds=2e-9 * shape.users)

    def scheduler(self, system: System) -> Scheduler:
        key = system_key(system, ignoring=("V", "discount", "bound"))
        return _schedulers.get(key, lambda: _indexed(system))


@on_cpu_in_float64
def _indexed(system: System) -> Scheduler:
    tables, doubtful = [], []
    for family in families(system, np.zeros((system.shape.users, 0))):
        if family.arms.has_ages:
            indices, indexable = whittle_indices(family.arms)
            tables.append((family, indices))
            doubtful += family.users[~indexable[family.arm_of_user]].tolist()
    named = ", ".join(f"{{{user}}}" for user in doubtful[:3]) + " and others" * (len(doubtful) > 3)
    warning = (
        f"the arm of {named} is not indexable, so each state gets the lowest price at which an"
        " attempt stops paying. lagrangian needs no index."
    )
    return ByPriority(_Indexed(AgeTable.of(system.shape, tables)), warning=warning * bool(doubtful))


class _Indexed(Policy):
    table: AgeTable

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        return drift_plus_penalty(system, seen, self.table.at(seen, system.max_age)), memory
