"""The product of a sweep's axes, with every point checked."""

import itertools
import math
from typing import Any, NamedTuple

from pydantic import ValidationError

from aoi_jax import limits
from aoi_jax.model.fields import BadKey, explain
from aoi_jax.model.scenario import Scenario
from aoi_jax.sweep import paths
from aoi_jax.sweep.axes import Axis


class Point(NamedTuple):
    swept: dict[str, float]
    scenario: Scenario

    def describe(self) -> str:
        return ", ".join(f"{key}={value:.10g}" for key, value in self.swept.items())


def _point(model: dict[str, Any], axes: list[Axis], positions: tuple[int, ...]) -> Point:
    chosen = [
        (swept, position) for axis, position in zip(axes, positions, strict=True) for swept in axis
    ]
    for swept, position in chosen:
        for location in swept.locations:
            model = paths.with_value(model, location, swept.values[position])
    values = {swept.key: swept.values[position] for swept, position in chosen}
    try:
        return Point(values, Scenario.model_validate(model))
    except ValidationError as error:
        path, message = explain(error)
    for swept, position in chosen:
        if path in swept.locations:
            raise BadKey((*swept.origin, position), message)
    where = ", ".join(f"{key}={value:.10g}" for key, value in values.items())
    raise BadKey(path, f"{message} (At {where}.)" if any(positions) else message)


def expand(model: dict[str, Any], axes: list[Axis]) -> list[Point]:
    sizes = [len(axis[0].values) for axis in axes]
    # Trying each value alone first finds most faults at once, however large the product is.
    alone = {
        positions: _point(model, axes, positions)
        for positions in [(0,) * len(sizes)]
        + [
            tuple(position * (other == axis) for other in range(len(sizes)))
            for axis, size in enumerate(sizes)
            for position in (size - 1, *range(1, size - 1))
        ]
    }
    if (
        max(point.scenario.user_count() for point in alone.values()) * math.prod(sizes)
        > limits.USER_POINTS
    ):
        raise BadKey(
            "sweep",
            f"has more than {limits.USER_POINTS:,} points times users. Use fewer values, or"
            " split it.",
        )
    return [
        alone.get(positions) or _point(model, axes, positions)
        for positions in itertools.product(*map(range, sizes))
    ]
