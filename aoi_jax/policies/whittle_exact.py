"""The Whittle index policy, with indices that are computed from each AoI user's own MDP.

Unlike the closed form of `whittle`, they allow for the age cap, channel memory, arrivals and cost.
With user models, every user has an index, for whichever objective the system has.
"""

from typing import Any

import numpy as np
from jaxtyping import PyTree

from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.config.units import first_few
from aoi_jax.model.actions import Priorities
from aoi_jax.model.identity import system_key
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import BUILT_IN_FEATURES, Shape
from aoi_jax.model.signals import objective_weights, priced_weights
from aoi_jax.model.system import System
from aoi_jax.policies.base.age_table import AgeTable
from aoi_jax.policies.base.one_step import best_actions, one_step_advantages
from aoi_jax.policies.base.planner import Footprint, Planner
from aoi_jax.policies.base.policy import Policy
from aoi_jax.policies.base.priorities import drift_plus_penalty
from aoi_jax.policies.base.scheduler import ByPriority, Scheduler
from aoi_jax.policies.base.state_table import StateTable
from aoi_jax.solvers.bound.arms import families, relaxation_bytes, table_entries
from aoi_jax.solvers.bound.models import whittle_index as model_indices
from aoi_jax.solvers.bound.models.arms import build_arms
from aoi_jax.solvers.bound.models.sizes import most_states_and_actions, why_too_large
from aoi_jax.solvers.bound.whittle_index import whittle_indices
from aoi_jax.storage.memo import Memo

_MAX_USERS_IN_WARNING = 3
_schedulers = Memo(4)


class WhittleExact(Planner):
    """Pick the users with the highest priority, using the true Whittle index.

    An AoI user's priority is V times its index. A target adds `Z p` to a user's priority, and a
    budget subtracts its `Z`. A warning names the users whose arms turn out not to be indexable.
    """

    ignores = ("discount",)
    supported_features = BUILT_IN_FEATURES

    def unsupported_feature(self, shape: Shape) -> str | None:
        if not shape.has_models:
            return super().unsupported_feature(shape)
        has_several_ways = any(len(member.actions or ()) > 1 for member in shape.members)
        return "several ways to send" if has_several_ways else None

    def refusal(self, system: System) -> str | None:
        return why_too_large(system)

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        if shape.has_models:
            _, entries = most_states_and_actions(shape)
            return Footprint(relaxation_bytes(shape), 6 * entries, seconds=5e-9 * shape.users)
        entries = table_entries(shape)
        # One arm is solved at a time: at 32 prices at least, and at more within a memory limit.
        at_fewest_prices = 48 * 32 * entries // max(shape.aoi_users, 1)
        at_more_prices = min(48 * entries**2, 4 * 10**8)
        fixed = at_fewest_prices + at_more_prices + 32 * entries
        return Footprint(fixed, 12 * entries, seconds=2e-9 * shape.users)

    def scheduler(self, system: System) -> Scheduler:
        key = system_key(system, ignoring=("V", "discount", "bound"))
        build = _build_model_scheduler if system.shape.has_models else _build_scheduler
        return _schedulers.get(key, lambda: build(system))


@on_cpu_in_float64
def _build_scheduler(system: System) -> Scheduler:
    tables = []
    not_indexable = []
    # An index does not depend on a user's constraints, so no labels keep equal users apart.
    for family in families(system, labels=np.zeros((system.shape.users, 0))):
        if family.arms.has_ages:
            indices, is_indexable = whittle_indices(family.arms)
            tables.append((family, indices))
            not_indexable += family.users[~is_indexable[family.arm_of_user]].tolist()
    policy = _IndexPolicy(AgeTable.of(system.shape, tables))
    return ByPriority(policy, warning=_indexability_warning(not_indexable))


@on_cpu_in_float64
def _build_model_scheduler(system: System) -> Scheduler:
    objective = np.column_stack([*objective_weights(system), np.zeros(system.shape.users)])
    tables = []
    not_indexable = []
    for group in build_arms(system, labels=np.zeros((system.shape.users, 0))):
        _, first_rows = np.unique(group.arm_of_user, return_index=True)
        problems = zip(group.arms, objective[group.users[first_rows]], strict=True)
        results = [model_indices.whittle_indices(arm, weights) for arm, weights in problems]
        indices, is_indexable = zip(*results, strict=True)
        tables.append(StateTable.of(group, [index[None, :, None] for index in indices]))
        not_indexable += group.users[~np.array(is_indexable)[group.arm_of_user]].tolist()
    return ByPriority(
        _ModelIndexPolicy(tuple(tables)), warning=_indexability_warning(not_indexable)
    )


def _indexability_warning(users: list[int]) -> str:
    """Return a warning in which `{0}`, `{1}`, ... stand for users' names, or "" without users."""
    if not users:
        return ""
    names = first_few([f"{{{user}}}" for user in users], _MAX_USERS_IN_WARNING)
    return (
        f"the arm of {names} is not indexable, so each state gets the lowest price at which an"
        " attempt stops paying. lagrangian needs no index."
    )


class _IndexPolicy(Policy):
    """The part that runs in each slot, where it looks the indices up."""

    indices: AgeTable

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Priorities, PyTree]:
        return drift_plus_penalty(system, seen, self.indices.at(seen, system.max_age)), memory


class _ModelIndexPolicy(Policy):
    """The same for user models. The virtual queues add their drift in this slot, as in psDPP."""

    indices: tuple[StateTable, ...]  # for each group

    def step(self, system: System, seen: Observation, memory: PyTree) -> tuple[Any, PyTree]:
        drifts = one_step_advantages(system, seen, priced_weights(system, 0, seen.backlogs))
        by_group = zip(self.indices, system.groups, seen.variables, drifts, strict=True)
        priorities = [
            [system.V * table.at(group, variables, seen.slots_left)[0] + drift]
            for table, group, variables, (drift,) in by_group
        ]
        return best_actions(system, seen, priorities), memory
