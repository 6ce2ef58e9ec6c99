"""The `sweep` section: lists, ranges and zips."""

import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from aoi_jax import limits
from aoi_jax.model.fields import BadKey, Number, Section, WholeNumber, explain, read_number, suggest
from aoi_jax.sweep import paths
from aoi_jax.sweep.paths import Location


class Swept(NamedTuple):
    key: str  # as typed
    values: list[float | int]
    locations: list[Location]  # what it sets
    origin: Location  # where it stands in the config


Axis = list[Swept]  # several keys, if they are zipped


class Range(Section):
    """From `start` to `stop`, both included."""

    start: Number
    stop: Number
    step: Annotated[Number, Field(gt=0)] | None = None
    num: Annotated[WholeNumber, Field(ge=1, le=limits.POINTS)] | None = None
    scale: Literal["linear", "log"] = "linear"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.step is None) == (self.num is None) or (self.step and self.scale == "log"):
            raise ValueError("needs either 'step' (linear only) or 'num'. Give one of them.")
        if self.scale == "log" and min(self.start, self.stop) <= 0:
            raise BadKey(
                "start", "a log range cannot reach 0. Make start and stop positive, or use a list."
            )
        if self.step and abs(self.stop - self.start) / self.step >= limits.POINTS:
            raise BadKey("step", f"gives more than {limits.POINTS:,} values. Make it larger.")
        return self

    def values(self) -> list[float]:
        """Rounded, so that 0.5 + 2 * 0.1 is the 0.7 that a list would give."""
        if self.step is not None:
            start, stop, step = (
                Decimal(repr(value)) for value in (self.start, self.stop, self.step)
            )
            step = step.copy_sign(stop - start)
            return [float(start + index * step) for index in range(int((stop - start) / step) + 1)]
        space = np.geomspace if self.scale == "log" else np.linspace
        return [float(f"{value:.14g}") for value in space(self.start, self.stop, self.num or 1)]


def _values(given: Any, origin: Location) -> list[float | int]:
    if isinstance(given, Mapping):
        try:
            given = Range.model_validate(given).values()
        except ValidationError as error:
            path, message = explain(error)
            raise BadKey(origin + path, message) from None
    if given is None or given == []:
        raise BadKey(origin, "is an empty axis. Give it values, like [1, 2, 5], or remove it.")
    values = []
    for position, value in enumerate(given if isinstance(given, list) else [given]):
        try:
            values.append(read_number(value))
        except ValueError as error:
            raise BadKey((*origin, position), str(error)) from None
    whole = all(value == int(value) and abs(value) < 2**63 for value in values)
    return [int(value) if whole else float(value) for value in values]


def _swept(key: str, given: Any, origin: Location, numbers: list[Location]) -> Swept:
    found = [location for location in numbers if paths.matches(key, location)]
    if not found:
        known = [".".join(location) for location in numbers]
        known += [
            ".".join(("users", "*", *location[2:]))
            for location in numbers
            if location[0] == "users"
        ]
        ends_alike = [path for path in reversed(known) if path.endswith(f".{key}")]
        advice = (
            f"Did you mean '{ends_alike[0]}'?"
            if ends_alike
            else suggest(key, known[-40:] if len(known) > 2000 else known)
        )
        raise BadKey(origin, f"matches no number of the model. {advice}")
    return Swept(key, _values(given, origin), found, origin)


def read_axes(section: Any, model: Mapping[str, Any]) -> list[Axis]:
    if section is None:
        return []
    if not isinstance(section, Mapping):
        raise BadKey("sweep", "must be a mapping. Write for example 'V: [1, 10]' under it.")
    numbers = [
        location
        for location in paths.locations(model)
        if location[0] != "users" or location[2:] not in ((), ("kind",), ("channel",))
    ]
    axes: list[Axis] = []
    for key, given in section.items():
        if key != "zip":
            axes.append([_swept(key, given, ("sweep", key), numbers)])
            continue
        for position, group in enumerate(given if isinstance(given, list) else [given]):
            origin = (
                ("sweep", "zip", str(position)) if isinstance(given, list) else ("sweep", "zip")
            )
            if not isinstance(group, Mapping) or not group:
                raise BadKey(
                    origin,
                    "must map paths to values. Write for example {V: [1, 2], max_age: [10, 20]}.",
                )
            axes.append(
                [_swept(key, values, (*origin, key), numbers) for key, values in group.items()]
            )
    _check_axes(axes)
    return axes


def _check_axes(axes: list[Axis]) -> None:
    taken: dict[Location, str] = {}
    for axis in axes:
        for swept in axis:
            if len(swept.values) != len(axis[0].values):
                raise BadKey(
                    swept.origin,
                    f"has {len(swept.values)} values, but {axis[0].key} has {len(axis[0].values)}."
                    " Make zipped axes equally long.",
                )
            for location in swept.locations:
                if taken.setdefault(location, str(swept.origin)) != str(swept.origin):
                    raise BadKey(
                        swept.origin,
                        f"sets {'.'.join(location)}, which another axis sets too. Remove one.",
                    )
        seen: set[tuple[float, ...]] = set()
        for position, values in enumerate(zip(*(swept.values for swept in axis), strict=True)):
            if values in seen:
                raise BadKey(
                    (*axis[0].origin, position),
                    f"{values[0]} is there twice. Remove one; if it is part of a decimal, use a"
                    " point (0.9).",
                )
            seen.add(values)
    if (points := math.prod(len(axis[0].values) for axis in axes)) > limits.POINTS:
        raise BadKey(
            "sweep",
            f"has {points:,} points, and the limit is {limits.POINTS:,}. Use fewer values, or"
            " split it.",
        )
