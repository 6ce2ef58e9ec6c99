"""Put a system together from its config, or from some of another system's users."""

import dataclasses
from collections import defaultdict
from typing import Any

import jax
import numpy as np

import aoi_jax.model.sources  # noqa: F401 (registers the sources)
from aoi_jax.model.chance import Law
from aoi_jax.model.constraints import Constraint, Target
from aoi_jax.model.link import Link
from aoi_jax.model.shape import Shape, Usage, UserShape
from aoi_jax.model.source import Source
from aoi_jax.model.system import Group, System, rows_of
from aoi_jax.schema import laws
from aoi_jax.schema.scenario import Scenario


def build_system(scenario: Scenario) -> System:
    # Each entry of `users` is built once, and its row is repeated `count` times.
    entries = sorted(scenario.users.values(), key=lambda entry: entry.kind != "deadline")
    users: list[Any] = []
    members: list[UserShape] = []
    by_source: dict[Any, list[tuple[Any, range]]] = defaultdict(list)
    for entry in entries:
        count, source = 1 if entry.count is None else entry.count, Source.serving(entry)
        if count and source:
            states = len(entry.channel.transition()) if entry.channel.has_memory else 1
            by_source[source].append((entry, range(len(users), len(users) + count)))
            members += [UserShape(source.axes(entry, scenario), states, entry.extensions())] * count
            users += [entry] * count
    groups = []
    for source, own in by_source.items():
        entries, numbers = map(list, zip(*own, strict=True))
        parts = source.build(entries, scenario), Link.build([entry.channel for entry in entries])
        rows = [row for row, own in enumerate(numbers) for _ in own]
        parts = parts if len(rows) == len(entries) else rows_of(parts, np.array(rows))
        groups.append(Group(tuple(user for own in numbers for user in own), *parts))

    length, constraints = laws.probabilities(scenario.frame_length), []
    for kind in Constraint.__subclasses__():
        bounds = {number: getattr(user, kind.key, None) for number, user in enumerate(users)}
        given = {number: bound for number, bound in bounds.items() if bound is not None}
        if given or kind is Target:
            constraints.append(kind.build(list(given), list(given.values()), laws.mean(length)))
    deadline_users = sum(user.kind == "deadline" for user in users)
    shape = Shape(
        frame_length=len(length) - 1,
        random_length=bool(np.count_nonzero(length) > 1),
        max_age=scenario.max_age if deadline_users < len(users) else 1,
        deadline_users=deadline_users,
        members=tuple(members),
        constraints=(),
        own_extensions=tuple(scenario.extensions()),
    )
    prices = np.asarray(scenario.V, float), np.asarray(scenario.discount, float)
    both = tuple(groups), tuple(constraints)
    return System(_completed(shape, *both), *prices, Law.of(length), *both)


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


def constrained_part(system: System) -> System:
    """What feasibility depends on: the users under some constraint, with no cost of age.

    The other users can always be left waiting.
    """
    shape = system.shape
    kept = sorted({usage.user for usage in shape.constraints})
    number = {user: new for new, user in enumerate(kept)}
    groups = []
    for group in system.groups:
        if rows := [row for row, user in enumerate(group.users) if user in number]:
            users = tuple(number[group.users[row]] for row in rows)
            source, link = rows_of((group.source, group.link), np.array(rows))
            if source.weight is not None:
                source = dataclasses.replace(source, weight=0 * source.weight)
            groups.append(Group(users, source, link))
    constraints = tuple(
        dataclasses.replace(own, users=tuple(number[user] for user in own.users))
        for own in system.constraints
    )
    max_age = shape.max_age if len(kept) > shape.deadline_users else 1
    shape = shape._replace(members=tuple(shape.members[user] for user in kept), max_age=max_age)
    shape = _completed(shape, tuple(groups), constraints)
    return dataclasses.replace(system, shape=shape, groups=tuple(groups), constraints=constraints)
