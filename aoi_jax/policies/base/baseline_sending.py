"""How the baselines `round_robin` and `greedy` send, when the users have `UserModel`s.

They only rank the users. A user who is picked takes its first allowed way to send, but continues an
update of several packets if it can, since it would otherwise never finish one.

A user is left out while that way needs energy, and the virtual queue Z of its own or the shared
budget has reached

    2 max(e, budget / T),

where e is the energy of a typical transmission, and T is the mean length of a frame. Z can always
drain below that in time for the next transmission that the budget allows.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.actions import Priorities, WithActions
from aoi_jax.model.constraints import Budget, SharedBudget
from aoi_jax.model.link import at_state
from aoi_jax.model.mdp.description import StateDescription
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import Group, System
from aoi_jax.model.transitions import Variables


class Sending(NamedTuple):
    """How each user would send in this slot."""

    way: Int[Array, " users"]  # counted from 0, as for `Priorities.using`
    is_possible: Bool[Array, " users"]

    def by_priority(self, system: System, priority: Array) -> WithActions:
        """Return the choice of a policy that gives all users these priorities, each above 0."""

        def by_kind(values: Array) -> tuple[Array, Array]:
            return values[system.shape.deadline_users :], values[: system.shape.deadline_users]

        restricted = Priorities(*by_kind(priority)).only(*by_kind(self.is_possible))
        return restricted.using(*by_kind(self.way))


def _preferred_way(group: Group, variables: Variables) -> tuple[Array, Array, Array]:
    """Return each user's way to send, whether it is allowed, and its energy."""
    source: Any = group.source
    names = [name.partition("@")[0] for name in source.program.actions]  # without the power
    by_preference = sorted(range(len(names)), key=lambda way: names[way] != "continue")

    def of_user(state: StateDescription) -> tuple[Array, Array, Array]:
        way, is_allowed, energy = jnp.int32(0), jnp.array(False), jnp.float32(0)
        for number in reversed(by_preference):
            action = state.actions[1 + number]
            way = jnp.where(action.allowed, number, way)
            energy = jnp.where(action.allowed, action.energy, energy)
            is_allowed |= action.allowed
        return way, is_allowed, energy

    return source.for_each_user(of_user, variables)


def _typical_energy(group: Group, variables: Variables) -> Float[Array, " users"]:
    """Return the energy of each user's first way to send, in a state that a run can start in."""
    source: Any = group.source
    axes = enumerate(source.program.axes)
    first_state = {axis.name: source.first_values[:, 0, place] for place, axis in axes}
    first_state["channel"] = jnp.zeros_like(variables["channel"])
    return source.for_each_user(lambda state: state.actions[1].energy, first_state)


def baseline_sending(system: System, seen: Observation) -> Sending:
    """Return each user's way to send, and whether its state, budgets and channel allow that."""
    users = range(system.shape.users)
    groups = list(zip(system.groups, seen.variables, strict=True))
    way, is_possible, energy = (
        system.gather_users(users, by_group)
        for by_group in zip(*(_preferred_way(*group) for group in groups), strict=True)
    )
    typical_energy = system.gather_users(users, [_typical_energy(*group) for group in groups])

    def is_within(backlog: Any, budget: Any, typical: Any) -> Array:
        limit = 2 * jnp.maximum(typical, budget / system.mean_length)
        return (energy == 0) | ((backlog < limit) & (budget > 0))

    if any(isinstance(constraint, Budget) for constraint in system.constraints):
        backlogs = system.constraint_entries(Budget, users, seen.backlogs, 0)
        budgets = system.constraint_entries(Budget, users, system.bounds, jnp.inf)
        is_possible &= is_within(backlogs, budgets, typical_energy)
    if isinstance(system.constraints[-1], SharedBudget):
        is_possible &= is_within(seen.backlogs[-1], system.bounds[-1], typical_energy.max())
    if system.knowledge == "current":
        success = [at_state(group.link.success(), state["channel"]) for group, state in groups]
        is_possible &= system.gather_users(users, success) > 0
    return Sending(jnp.asarray(way), jnp.asarray(is_possible))
