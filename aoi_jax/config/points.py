"""Form the Cartesian product of a sweep's axes, and check the scenario at every point of it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import ValidationError

from aoi_jax.config import limits, paths
from aoi_jax.config.axes import Axis
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.values import BadKey, as_text, explain

GridIndex = tuple[int, ...]  # a point's position along each axis


class Point(NamedTuple):
    """One setting of all swept keys."""

    swept: dict[str, Any]  # the value of each swept key
    scenario: Scenario  # the checked model, with those values set


def describe_point(swept: dict[str, Any]) -> str:
    """Return the values of a point's swept keys as text, such as `V=10, max_age=20`."""
    return ", ".join(f"{key}={as_text(value, '.10g')}" for key, value in swept.items())


def expand_axes(model: dict[str, Any], axes: list[Axis]) -> list[Point]:
    """Return all points, with the last axis changing fastest.

    `model` holds the config's `Scenario` keys, not yet checked. Without axes it is the only point.
    """
    sizes = [len(axis[0].values) for axis in axes]
    point_count = math.prod(sizes)
    # Trying each value alone first finds most problems at once, however large the product is.
    checked: dict[GridIndex, Point] = {}
    for index in dict.fromkeys(_one_axis_at_a_time(sizes)):
        checked[index] = _make_point(model, axes, index)
        _check_sweep_size(point_count, checked[index].scenario.user_count())
    indices = itertools.product(*map(range, sizes))
    return [checked.get(index) or _make_point(model, axes, index) for index in indices]


def _one_axis_at_a_time(sizes: list[int]) -> Iterator[GridIndex]:
    """Yield the first point, and then the points that differ from it along at most one axis.

    The ends of the axes come first, since a bad value or the most users are most likely there.
    """
    first = (0,) * len(sizes)

    def moved_along(axis: int, position: int) -> GridIndex:
        return *first[:axis], position, *first[axis + 1 :]

    yield first
    for axis, size in enumerate(sizes):
        yield moved_along(axis, size - 1)
    for axis, size in enumerate(sizes):
        for position in range(1, size - 1):
            yield moved_along(axis, position)


def _check_sweep_size(point_count: int, user_count: int) -> None:
    if point_count * user_count > limits.MAX_POINTS_TIMES_USERS:
        raise BadKey(
            "sweep",
            f"has {point_count:,} points of {user_count:,} users, and the limit is "
            f"{limits.MAX_POINTS_TIMES_USERS:,} points times users. Use fewer values, or split it.",
        )


def _make_point(model: dict[str, Any], axes: list[Axis], index: GridIndex) -> Point:
    """Set the swept values of one point in the model, and check the result."""
    values = {}
    for axis, position in zip(axes, index, strict=True):
        for swept in axis:
            values[swept.key] = swept.values[position]
            for location in swept.locations:
                if location[0] != "policies":  # these are set later, when the policies are built
                    model = paths.with_value(model, location, swept.values[position])
    try:
        return Point(values, Scenario.model_validate(model))
    except ValidationError as error:
        path, message = explain(error)
    # If the bad value came from an axis, the error points at that axis.
    for axis, position in zip(axes, index, strict=True):
        for swept in axis:
            if tuple(map(str, path)) in swept.locations:
                raise BadKey((*swept.written_at, position), message)
    # A problem at the first point may have nothing to do with the sweep, so only others are named.
    if any(index):
        message = f"{message} (At {describe_point(values)}.)"
    raise BadKey(path, message)
