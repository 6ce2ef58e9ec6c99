"""Build a `System` from a checked config, or derive one from another system."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.slack import without_slack_constraints
from aoi_jax.model.mdp.group import Group
from aoi_jax.model.mdp.grouping import build_groups
from aoi_jax.model.problem import EVERYONE, KINDS, TARGET, Constraint, Problem
from aoi_jax.model.pytrees import take_rows
from aoi_jax.model.sampling import Categorical
from aoi_jax.model.shape import Shape, Usage
from aoi_jax.model.system import System
from aoi_jax.model.variables import Axis


def build_system(scenario: Scenario) -> System:
    """Build the system that one point of a sweep describes."""
    scenario = without_slack_constraints(scenario)
    configs = _configs_in_user_order(scenario)
    groups, members = build_groups(configs, scenario)
    user_configs = [config for config, count in configs for _ in range(count)]
    length_probabilities = distributions.probabilities(scenario.frame_length)
    problem = _build_problem(user_configs, scenario, distributions.mean(length_probabilities))

    deadline_users = sum(config.role == "deadline" for config in user_configs)
    shape = Shape(
        frame_length=len(length_probabilities) - 1,
        random_length=bool(np.count_nonzero(length_probabilities) > 1),
        max_age=scenario.max_age if deadline_users < len(members) else 1,
        transmissions=scenario.most_senders(),
        deadline_users=deadline_users,
        members=members,
        constraints=(),
        system_features=_system_features(scenario),
        conflicts=_renumbered(scenario.users_in_conflict(), scenario.user_order()),
    )
    return System(
        shape=_complete_shape(shape, groups, problem),
        V=np.asarray(scenario.V, float),
        discount=np.asarray(scenario.discount, float),
        length=Categorical.of(length_probabilities),
        groups=groups,
        problem=problem,
    )


def _renumbered(
    conflicts: Sequence[Sequence[Any]], users: Sequence[Any]
) -> tuple[tuple[int, ...], ...] | None:
    """Give each user in the lists as its position in `users`, and leave out those who have none.

    The result is sorted, so that the order in which a config lists them changes no key.
    """
    number_of = {user: number for number, user in enumerate(users)}
    lists = {
        tuple(sorted(number_of[user] for user in each if user in number_of)) for each in conflicts
    }
    return tuple(sorted(numbers for numbers in lists if len(numbers) > 1)) or None


def _configs_in_user_order(scenario: Scenario) -> list[tuple[Any, int]]:
    """List each user config with the number of users who have it, deadline users first."""
    variants = [(config, count) for _name, config, count in scenario.distinct_users() if count]
    return sorted(variants, key=lambda variant: variant[0].role != "deadline")


def _system_features(scenario: Scenario) -> tuple[str, ...]:
    """Name the top-level keys in use, so that none can be taken for another feature."""
    names = {"budget": "budget of the system"}
    if scenario.knowledge == "ack":
        names["knowledge"] = "knowledge: ack"
    return tuple(names.get(key, key) for key in scenario.features())


def _build_problem(user_configs: Sequence[Any], scenario: Scenario, mean_length: Any) -> Problem:
    constraints = []
    for kind in KINDS:
        owners = {EVERYONE: scenario} if kind.is_shared else dict(enumerate(user_configs))
        bounds = {user: getattr(config, kind.key, None) for user, config in owners.items()}
        bounds = {user: bound for user, bound in bounds.items() if bound is not None}
        if bounds or kind == TARGET:
            constraints.append(Constraint.build(kind, [*bounds], [*bounds.values()], mean_length))
    return Problem(scenario.minimize, tuple(constraints), np.asarray(mean_length, float))


def _complete_shape(shape: Shape, groups: tuple[Group, ...], problem: Problem) -> Shape:
    """Fill in the fields of a shape that depend on the system's groups and problem."""
    usages = tuple(Usage(user, each.kind) for each in problem.constraints for user in each.users)
    leaves, structure = jax.tree.flatten((groups, problem))
    parts = structure, *(leaf.shape for leaf in leaves)
    return shape._replace(constraints=usages, objective=problem.minimize, parts=parts)


def constraint_names(system: System, scenario: Scenario) -> list[tuple[str, str]]:
    """Return the summary's column and the user's name, for each entry of `system.bounds`."""
    users = [*scenario.user_order(), "(all)"]  # `EVERYONE` is the index of the last.
    renamed = {} if scenario.has_model_keys() else {"energy": "attempts"}
    return [
        (renamed.get(kind.column, kind.column), users[user])
        for user, kind in system.shape.constraints
    ]


def constrained_subsystem(system: System) -> System:
    """Return the smaller system that decides whether the constraints are feasible.

    It has only the users with a target above 0 or an `aoi_limit`, because the others can idle. Its
    objective is 0. So ages matter only for a limit, and the others stay at 1.
    """
    usages = system.shape.constraints
    limited_users = {usage.user for usage in usages if usage.kind.signal == "cost"}
    pairs = zip(usages, system.bounds, strict=True)
    with_target = {usage.user for usage, bound in pairs if usage.kind.at_least and bound > 0}
    kept_users = sorted(limited_users | with_target) or [0]  # A system needs a user.
    new_number = {user: number for number, user in enumerate(kept_users)} | {EVERYONE: EVERYONE}

    def keep(part: Any) -> Any:
        """Return a group or a constraint with only the users who are kept, by their new numbers."""
        rows = [row for row, user in enumerate(part.users) if user in new_number]
        users = tuple(new_number[part.users[row]] for row in rows)
        return dataclasses.replace(take_rows(part, np.array(rows, int)), users=users)

    members = list(system.shape.members)
    groups: tuple[Group, ...] = ()
    for group in system.groups:
        if limited_users.isdisjoint(group.users):
            unneeded = group.structure.age_variables
            group = dataclasses.replace(group, axes=_up_to_1(group.axes, unneeded))
            for user in group.users:
                members[user] = members[user]._replace(axes=_up_to_1(members[user].axes, unneeded))
        if (group := keep(group)).users:
            groups += (dataclasses.replace(group, weight=0 * group.weight),)

    constraints = tuple(
        each for each in map(keep, system.constraints) if each.users or each.kind == TARGET
    )
    problem = dataclasses.replace(system.problem, minimize="aoi", constraints=constraints)
    shape = system.shape._replace(
        transmissions=min(system.transmissions, len(kept_users)),
        deadline_users=sum(user < system.shape.deadline_users for user in kept_users),
        members=tuple(members[user] for user in kept_users),
        conflicts=_renumbered(system.shape.conflicts or (), kept_users),
    )
    shape = _complete_shape(shape, groups, problem)
    return dataclasses.replace(system, shape=shape, groups=groups, problem=problem)


@functools.lru_cache(64)  # Most users of a large system have the same axes.
def _up_to_1(axes: tuple[Axis, ...], names: tuple[str, ...]) -> tuple[Axis, ...]:
    return tuple(axis._replace(last=1) if axis.name in names else axis for axis in axes)
