"""The product of a sweep's axes, with every point checked."""

import itertools
import math
from typing import Any, NamedTuple

from pydantic import ValidationError

from aoi_jax.config import limits, paths
from aoi_jax.config.axes import Axis
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.values import BadKey, as_text, explain


class Point(NamedTuple):
    swept: dict[str, Any]
    scenario: Scenario


def describe(swept: dict[str, Any]) -> str:
    return ", ".join(f"{key}={as_text(value, '.10g')}" for key, value in swept.items())


def _point(model: dict[str, Any], axes: list[Axis], positions: tuple[int, ...]) -> Point:
    chosen = [(swept, n) for axis, n in zip(axes, positions, strict=True) for swept in axis]
    for swept, position in chosen:
        for location in (own for own in swept.locations if own[0] != "policies"):
            model = paths.with_value(model, location, swept.values[position])
    values = {swept.key: swept.values[position] for swept, position in chosen}
    try:
        return Point(values, Scenario.model_validate(model))
    except ValidationError as error:
        path, message = explain(error)
    for swept, position in chosen:
        if tuple(map(str, path)) in swept.locations:
            raise BadKey((*swept.written_at, position), message)
    raise BadKey(path, f"{message} (At {describe(values)}.)" if any(positions) else message)


def expand(model: dict[str, Any], axes: list[Axis]) -> list[Point]:
    sizes, first = [len(axis[0].values) for axis in axes], (0,) * len(axes)

    def with_one_value(axis: int, position: int) -> tuple[int, ...]:
        return *first[:axis], position, *first[axis + 1 :]

    # Trying each value alone first finds most faults at once, however large the product is.
    # The ends of the axes come first, since a fault or the most users are most likely there.
    ends = [with_one_value(axis, size - 1) for axis, size in enumerate(sizes)]
    rest = (with_one_value(axis, n) for axis, size in enumerate(sizes) for n in range(1, size - 1))
    alone = {}
    for positions in dict.fromkeys([first, *ends, *rest]):
        alone[positions] = point = _point(model, axes, positions)
        if point.scenario.user_count() * math.prod(sizes) > limits.USER_POINTS:
            size = f"{math.prod(sizes):,} points of {point.scenario.user_count():,} users"
            fault = f"has {size}, and the limit is {limits.USER_POINTS:,} points times users."
            raise BadKey("sweep", f"{fault} Use fewer values, or split it.")
    product = itertools.product(*map(range, sizes))
    return [alone.get(positions) or _point(model, axes, positions) for positions in product]
