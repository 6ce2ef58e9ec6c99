"""Build a `System` from a checked config, or derive one from another system."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model import sources  # noqa: F401 (importing the sources registers them)
from aoi_jax.model.constraints import Constraint, CostLimit, EnergyBudget, SharedBudget, Target
from aoi_jax.model.link import Link
from aoi_jax.model.mdp.groups import build_groups
from aoi_jax.model.pytrees import take_rows
from aoi_jax.model.replay import trace_of
from aoi_jax.model.sampling import Categorical
from aoi_jax.model.shape import EVERYONE, Shape, Usage, UserShape
from aoi_jax.model.source import Source
from aoi_jax.model.system import Group, System

_AGE_AXES = ("age", "update")  # The state variables that hold an age.


class _IdenticalUsers(NamedTuple):
    """Consecutive users who have the same config, so that their parts are built only once."""

    config: Any
    users: range


def build_system(scenario: Scenario) -> System:
    """Build the system that one point of a sweep describes."""
    configs = _configs_in_user_order(scenario)
    has_models = scenario.needs_models()
    groups, members = (build_groups if has_models else _build_source_groups)(configs, scenario)
    user_configs = [config for config, count in configs for _ in range(count)]
    length_probabilities = distributions.probabilities(scenario.frame_length)
    mean_length = distributions.mean(length_probabilities)
    if has_models:
        constraints = _build_signal_constraints(user_configs, scenario.budget, mean_length)
    else:
        constraints = _build_constraints(user_configs, mean_length)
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
        objective=scenario.minimize if has_models else None,
        conflicts=_renumbered(scenario.users_in_conflict(), scenario.user_order()),
    )
    return System(
        shape=_complete_shape(shape, groups, constraints),
        V=np.asarray(scenario.V, float),
        discount=np.asarray(scenario.discount, float),
        length=Categorical.of(length_probabilities),
        groups=groups,
        constraints=constraints,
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


def _build_source_groups(
    configs: Sequence[tuple[Any, int]], scenario: Scenario
) -> tuple[tuple[Group, ...], tuple[UserShape, ...]]:
    """Return a group for each class of `Source` in use, and each user's shape."""
    members: list[UserShape] = []
    by_source: dict[type[Source], list[_IdenticalUsers]] = defaultdict(list)
    for config, count in configs:
        source_class = Source.class_for(config)
        assert source_class is not None
        users = range(len(members), len(members) + count)
        by_source[source_class].append(_IdenticalUsers(config, users))
        members += [_user_shape(source_class, config, scenario)] * count
    groups = tuple(
        _build_group(source_class, variants, scenario)
        for source_class, variants in by_source.items()
    )
    return groups, tuple(members)


def _user_shape(source_class: type[Source], config: Any, scenario: Scenario) -> UserShape:
    channel_state_matters = config.channel.has_memory or scenario.knowledge == "current"
    return UserShape(
        axes=source_class.axes(config, scenario),
        channel_states=len(config.channel.matrix()) if channel_state_matters else 1,
        # The method of the base class always returns true.
        always_ready=source_class.can_send is Source.can_send,
        features=config.features(),
        trace=trace_of(config.channel),
    )


def _build_group(
    source_class: type[Source], variants: Sequence[_IdenticalUsers], scenario: Scenario
) -> Group:
    """Build a row of arrays for each variant, and repeat that row for each of its users."""
    configs = [variant.config for variant in variants]
    sees_current = scenario.knowledge == "current"
    link = Link.build([config.channel for config in configs], sees_current)
    source = source_class.build(configs, scenario)
    row_of_user = [row for row, variant in enumerate(variants) for _ in variant.users]
    if len(row_of_user) != len(variants):
        source, link = take_rows((source, link), np.array(row_of_user))
    return Group(tuple(user for variant in variants for user in variant.users), source, link)


def _build_constraints(
    user_configs: Sequence[Any], mean_length: Any, classes: Sequence[type[Constraint]] = ()
) -> tuple[Constraint, ...]:
    """Build one constraint of each class that some user has. `Target` is always the first."""
    constraints = []
    for constraint_class in classes or Constraint.__subclasses__():
        bounds = [getattr(config, constraint_class.key, None) for config in user_configs]
        users = [user for user, bound in enumerate(bounds) if bound is not None]
        if users or constraint_class is Target:
            constraints.append(
                constraint_class.build(users, [bounds[user] for user in users], mean_length)
            )
    return tuple(constraints)


def _build_signal_constraints(
    user_configs: Sequence[Any], shared_budget: float | None, mean_length: Any
) -> tuple[Constraint, ...]:
    """Build the constraints of a system whose users have `UserModel`s."""
    constraints = _build_constraints(user_configs, mean_length, (Target, EnergyBudget, CostLimit))
    if shared_budget is None:
        return constraints
    return *constraints, SharedBudget.build([EVERYONE], [shared_budget], mean_length)


def _complete_shape(
    shape: Shape, groups: tuple[Group, ...], constraints: tuple[Constraint, ...]
) -> Shape:
    """Fill in the fields of a shape that depend on the system's groups and constraints."""
    usages = tuple(
        Usage(user, constraint.at_least, 0, 0, constraint.signal)
        if shape.has_models
        else Usage(user, constraint.at_least, constraint.usage(1, 0), constraint.usage(0, 1))
        for constraint in constraints
        for user in constraint.users
    )
    leaves, structure = jax.tree.flatten((groups, constraints))
    return shape._replace(constraints=usages, parts=(structure, *(leaf.shape for leaf in leaves)))


def constrained_subsystem(system: System) -> System:
    """Return the smaller system that decides whether the targets are feasible.

    It has only the users with a target, because the others can always be left waiting. Ages do not
    affect feasibility, so they stay at 1 and cost nothing.
    """
    if system.shape.has_models:
        return _constrained_models(system)
    users_with_target = {usage.user for usage in system.shape.constraints if usage.at_least}
    subsystem = _subsystem(system, sorted(users_with_target))
    return dataclasses.replace(
        subsystem,
        shape=_with_max_age(subsystem.shape, 1),
        groups=tuple(_with_zero_weights(group) for group in subsystem.groups),
    )


def _constrained_models(system: System) -> System:
    """Return the users with a target above 0 or an `aoi_limit`, under an objective that is 0.

    The others can idle, which takes none of a shared budget. The models keep all their states,
    since any variable may matter to a cost or a delivery.
    """
    usages = system.shape.constraints
    demanding_users = {
        usage.user
        for usage, bound in zip(usages, system.bounds, strict=True)
        if usage.signal == "cost" or (usage.at_least and bound > 0)
    }
    subsystem = _subsystem(system, sorted(demanding_users) or [0])  # A system needs a user.
    return dataclasses.replace(
        subsystem,
        shape=subsystem.shape._replace(objective="aoi"),
        groups=tuple(_with_zero_weights(group) for group in subsystem.groups),
    )


def _subsystem(system: System, kept_users: Sequence[int]) -> System:
    """Return the system of some users, given in increasing order, with their constraints."""
    new_number = {user: number for number, user in enumerate(kept_users)}
    new_number[EVERYONE] = EVERYONE

    def keep(users: Sequence[int]) -> tuple[np.ndarray, tuple[int, ...]]:
        """Return the positions in `users` of those who are kept, and their new numbers."""
        rows = [row for row, user in enumerate(users) if user in new_number]
        return np.array(rows, int), tuple(new_number[users[row]] for row in rows)

    groups: tuple[Group, ...] = ()
    for group in system.groups:
        rows, users = keep(group.users)
        if users:
            source, link = take_rows((group.source, group.link), rows)
            groups += (Group(users, source, link),)

    constraints: tuple[Constraint, ...] = ()
    for constraint in system.constraints:
        rows, users = keep(constraint.users)
        if users or isinstance(constraint, Target):
            constraints += (dataclasses.replace(take_rows(constraint, rows), users=users),)

    shape = system.shape
    deadline_users = sum(user < shape.deadline_users for user in kept_users)
    shape = shape._replace(
        max_age=shape.max_age if len(kept_users) > deadline_users else 1,
        transmissions=max(1, min(shape.transmissions, len(kept_users))),
        deadline_users=deadline_users,
        members=tuple(shape.members[user] for user in kept_users),
        conflicts=_renumbered(shape.conflicts or (), kept_users),
    )
    shape = _complete_shape(shape, groups, constraints)
    return dataclasses.replace(system, shape=shape, groups=groups, constraints=constraints)


def _with_max_age(shape: Shape, max_age: int) -> Shape:
    @functools.cache  # Most users of a large system have the same shape.
    def with_capped_axes(member: UserShape) -> UserShape:
        axes = tuple(
            axis._replace(last=max_age) if axis.name in _AGE_AXES else axis for axis in member.axes
        )
        return member._replace(axes=axes)

    return shape._replace(max_age=max_age, members=tuple(map(with_capped_axes, shape.members)))


def _with_zero_weights(group: Group) -> Group:
    weight = None if group.source.weight is None else 0 * group.source.weight
    return dataclasses.replace(group, source=dataclasses.replace(group.source, weight=weight))
