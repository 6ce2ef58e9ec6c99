"""Put a system together from its config, or from some of another system's users."""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from aoi_jax.config.schema import distributions
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model import sources  # noqa: F401 (registers the sources)
from aoi_jax.model.constraints import Constraint, Target
from aoi_jax.model.link import Link
from aoi_jax.model.sampling import Categorical
from aoi_jax.model.shape import Shape, Usage, UserShape
from aoi_jax.model.source import Source
from aoi_jax.model.system import Group, System, take_rows

_AGES = ("age", "update")


def build_system(scenario: Scenario) -> System:
    # Users who are alike are built once, and their row is repeated.
    variants = sorted(scenario.variants(), key=lambda variant: variant[1].kind != "deadline")
    sees_current = scenario.knowledge == "current"
    users: list[Any] = []
    members: list[UserShape] = []
    by_source: dict[Any, list[tuple[Any, range]]] = defaultdict(list)
    for _, entry, count in variants:
        if count and (source := Source.serving(entry)):
            states = len(entry.channel.matrix()) if entry.channel.has_memory or sees_current else 1
            axes, ready = source.axes(entry, scenario), source.can_send is Source.can_send
            by_source[source].append((entry, range(len(users), len(users) + count)))
            members += [UserShape(axes, states, ready, entry.features())] * count
            users += [entry] * count
    groups = []
    for source, own in by_source.items():
        entries, numbers = map(list, zip(*own, strict=True))
        link = Link.build([entry.channel for entry in entries], sees_current)
        parts = source.build(entries, scenario), link
        rows = [row for row, own in enumerate(numbers) for _ in own]
        parts = parts if len(rows) == len(entries) else take_rows(parts, np.array(rows))
        groups.append(Group(tuple(user for own in numbers for user in own), *parts))

    length, constraints = distributions.probabilities(scenario.frame_length), []
    for kind in Constraint.__subclasses__():
        bounds = {number: getattr(user, kind.key, None) for number, user in enumerate(users)}
        given = {number: bound for number, bound in bounds.items() if bound is not None}
        if given or kind is Target:
            constraints.append(
                kind.build(list(given), list(given.values()), distributions.mean(length))
            )
    deadline_users = sum(user.kind == "deadline" for user in users)
    shape = Shape(
        frame_length=len(length) - 1,
        random_length=bool(np.count_nonzero(length) > 1),
        max_age=scenario.max_age if deadline_users < len(users) else 1,
        transmissions=min(scenario.transmissions, len(users)),
        deadline_users=deadline_users,
        members=tuple(members),
        constraints=(),
        system_features=tuple(scenario.features()),
    )
    prices = np.asarray(scenario.V, float), np.asarray(scenario.discount, float)
    both = tuple(groups), tuple(constraints)
    return System(_completed(shape, *both), *prices, Categorical.of(length), *both)


def _completed(
    shape: Shape, groups: tuple[Group, ...], constraints: tuple[Constraint, ...]
) -> Shape:
    usages = tuple(
        Usage(user, own.at_least, own.usage(1, 0), own.usage(0, 1))
        for own in constraints
        for user in own.users
    )
    leaves, structure = jax.tree.flatten((groups, constraints))
    return shape._replace(constraints=usages, parts=(structure, *(leaf.shape for leaf in leaves)))


def subsystem(system: System, kept: Sequence[int]) -> System:
    """The system of some of its users, given in rising order, with their constraints."""
    shape, number = system.shape, {user: new for new, user in enumerate(kept)}

    def rows_and_numbers(users: Sequence[int]) -> tuple[np.ndarray, tuple[int, ...]]:
        rows = [row for row, user in enumerate(users) if user in number]
        return np.array(rows, int), tuple(number[users[row]] for row in rows)

    groups, constraints = [], []
    for group in system.groups:
        rows, users = rows_and_numbers(group.users)
        groups += [Group(users, *take_rows((group.source, group.link), rows))] * bool(users)
    for constraint in system.constraints:
        rows, users = rows_and_numbers(constraint.users)
        if users or isinstance(constraint, Target):
            constraints.append(dataclasses.replace(take_rows(constraint, rows), users=users))
    deadline_users = sum(user < shape.deadline_users for user in kept)
    shape = shape._replace(
        max_age=shape.max_age if len(kept) > deadline_users else 1,
        transmissions=max(1, min(shape.transmissions, len(kept))),
        deadline_users=deadline_users,
        members=tuple(shape.members[user] for user in kept),
    )
    parts: dict[str, Any] = {"groups": tuple(groups), "constraints": tuple(constraints)}
    return dataclasses.replace(system, shape=_completed(shape, **parts), **parts)


def _capped(shape: Shape, max_age: int) -> Shape:
    @functools.cache
    def capped(member: UserShape) -> UserShape:
        axes = (own._replace(last=max_age) if own.name in _AGES else own for own in member.axes)
        return member._replace(axes=tuple(axes))

    return shape._replace(max_age=max_age, members=tuple(map(capped, shape.members)))


def constrained_subsystem(system: System) -> System:
    """What feasibility depends on: the users with a target, with ages that stay at 1 and cost 0.

    The other users can always be left waiting.
    """
    kept = {usage.user for usage in system.shape.constraints if usage.at_least}
    part = subsystem(system, sorted(kept))

    def costless(group: Group) -> Group:
        weight = None if group.source.weight is None else 0 * group.source.weight
        return dataclasses.replace(group, source=dataclasses.replace(group.source, weight=weight))

    return dataclasses.replace(
        part, shape=_capped(part.shape, 1), groups=tuple(map(costless, part.groups))
    )
