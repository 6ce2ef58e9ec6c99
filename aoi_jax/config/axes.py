"""The `sweep` section: lists, ranges and zips."""

import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from aoi_jax.config import limits, paths
from aoi_jax.config.paths import Location
from aoi_jax.config.schema.values import (
    BadKey,
    Number,
    Section,
    WholeNumber,
    explain,
    read_number,
    suggest,
)


class Swept(NamedTuple):
    key: str  # as typed
    values: list[Any]  # numbers, or for a policy's option words
    locations: list[Location]  # what it sets
    written_at: Location  # where it stands in the config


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
            mend = "Make start and stop positive, or use a list."
            raise BadKey("start", f"a log range cannot reach 0. {mend}")
        if self.step and abs(self.stop - self.start) / self.step >= limits.POINTS:
            raise BadKey("step", f"gives more than {limits.POINTS:,} values. Make it larger.")
        return self

    def values(self) -> list[float]:
        """Rounded, so that 0.5 + 2 * 0.1 is the 0.7 that a list would give."""
        if self.step is not None:
            start, stop, step = (Decimal(repr(own)) for own in (self.start, self.stop, self.step))
            step = step.copy_sign(stop - start)
            return [float(start + index * step) for index in range(int((stop - start) / step) + 1)]
        space = np.geomspace if self.scale == "log" else np.linspace
        return [float(f"{value:.14g}") for value in space(self.start, self.stop, self.num or 1)]


def _values(given: Any, written_at: Location) -> list[float | int]:
    if isinstance(given, Mapping):
        try:
            given = Range.model_validate(given).values()
        except ValidationError as error:
            path, message = explain(error)
            raise BadKey(written_at + path, message) from None
    if given is None or given == []:
        raise BadKey(written_at, "is an empty axis. Give it values, like [1, 2, 5], or remove it.")
    values = []
    for position, value in enumerate(given if isinstance(given, list) else [given]):
        try:
            values.append(read_number(value))
        except ValueError as error:
            raise BadKey((*written_at, position), str(error)) from None
    whole = all(value == int(value) and abs(value) < 2**63 for value in values)
    return [int(value) if whole else float(value) for value in values]


def _swept_option(key: str, given: Any, written_at: Location) -> Swept:
    label, _, option = key.removeprefix("policies.").rpartition(".")
    if not label or "/" in key:
        mend = "Write policies.LABEL.OPTION, with no '/' in the label."
        raise BadKey(written_at, f"cannot be an axis. {mend}")
    words = given if isinstance(given, list) else [given]
    numbers = not any(isinstance(own, bool) or _is_word(own) for own in words)
    values: list[Any] = _values(given, written_at) if numbers else list(map(str, words))
    return Swept(key, values, [("policies", label, option)], written_at)


def _is_word(value: Any) -> bool:
    return isinstance(value, str) and not re.fullmatch(r"[-+\d.,_eE]*\d[-+\d.,_eE]*", value)


def _swept(key: str, given: Any, written_at: Location, model: Mapping[str, Any]) -> Swept:
    if key.startswith("policies."):
        return _swept_option(key, given, written_at)
    numbers = [
        location
        for location in paths.locations(model)
        if location[0] != "users" or location[2:] not in ((), ("kind",), ("channel",))
    ]
    if not (found := paths.named_by(key, numbers, model)):
        known = [".".join(location) for location in numbers]
        known += [".".join(("users", "*", *own[2:])) for own in numbers if own[0] == "users"]
        advice = suggest(key, known[-40:] if len(known) > 2000 else known)
        if ends_alike := [path for path in known if path.endswith(f".{key}")]:
            advice = f"Did you mean '{ends_alike[-1]}'?"
        raise BadKey(written_at, f"matches no number of the model. {advice}")
    return Swept(key, _values(given, written_at), found, written_at)


def read_axes(section: Any, model: Mapping[str, Any]) -> list[Axis]:
    if section is None:
        return []
    if not isinstance(section, Mapping):
        raise BadKey("sweep", "must be a mapping. Write for example 'V: [1, 10]' under it.")
    axes: list[Axis] = []
    for key, given in section.items():
        if key != "zip":
            axes.append([_swept(key, given, ("sweep", key), model)])
            continue
        for position, group in enumerate(given if isinstance(given, list) else [given]):
            written_at = ("sweep", "zip", *[str(position)] * isinstance(given, list))
            if not isinstance(group, Mapping) or not group:
                mend = "Write for example {V: [1, 2], max_age: [10, 20]}."
                raise BadKey(written_at, f"must map paths to values. {mend}")
            axes.append([_swept(key, group[key], (*written_at, key), model) for key in group])
    _check_axes(axes)
    return axes


def _check_axes(axes: list[Axis]) -> None:
    taken: dict[Location, Location] = {}
    for axis in axes:
        first, seen = axis[0], set[tuple[float, ...]]()
        for _, values, locations, written_at in axis:
            if len(values) != len(first.values):
                fault = f"has {len(values)} values, but {first.key} has {len(first.values)}."
                raise BadKey(written_at, f"{fault} Make zipped axes equally long.")
            for location in locations:
                if taken.setdefault(location, written_at) != written_at:
                    fault = f"sets {'.'.join(location)}, which another axis sets too."
                    raise BadKey(written_at, f"{fault} Remove one.")
        for position, own in enumerate(zip(*(swept.values for swept in axis), strict=True)):
            if own in seen:
                mend = "Remove one; if it is part of a decimal, use a point (0.9)."
                raise BadKey((*first.written_at, position), f"{own[0]} is there twice. {mend}")
            seen.add(own)
    for location, written_at in taken.items():
        if any(location[:end] in taken for end in range(len(location))):
            fault = f"sets {'.'.join(location)}, inside a value that another axis replaces."
            raise BadKey(written_at, f"{fault} Remove one.")
    if (points := math.prod(len(axis[0].values) for axis in axes)) > limits.POINTS:
        fault = f"has {points:,} points, and the limit is {limits.POINTS:,}."
        raise BadKey("sweep", f"{fault} Use fewer values, or split it.")
