"""A policy's options are the fields of its class, checked against their annotations."""

import contextlib
import dataclasses
import functools
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from aoi_jax.config.schema.values import BadKey, Number, WholeNumber, explain, suggest

_NUMBERS: dict[Any, Any] = {float: Number, int: WholeNumber}


def option_names(policy_class: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(policy_class) if field.init]


@functools.cache
def _reader(policy_class: Any, key: str) -> TypeAdapter[Any] | None:
    try:
        hint = typing.get_type_hints(policy_class, include_extras=True)[key]
        return TypeAdapter(_NUMBERS.get(hint, hint))
    except Exception:  # a user may annotate with anything, such as an array type
        return None


def checked_options(
    policy_class: Any, options: Mapping[str, Any], name: str = ""
) -> dict[str, Any]:
    known, checked = option_names(policy_class), {}
    for key, value in options.items():
        if key not in known:
            mend = suggest(key, ["label", *known])
            raise BadKey(str(key), f"is not an option of {name or policy_class.__name__}. {mend}")
        try:
            if reader := _reader(policy_class, key):
                checked[key] = reader.validate_python(value)
            else:
                is_array = isinstance(value, list) and np.asarray(value).dtype.kind in "if"
                checked[key] = np.asarray(value, np.float32) if is_array else value
        except ValidationError as error:
            raise BadKey(key, explain(error)[1]) from None
    return checked


def recorded_options(policy: Any) -> dict[str, Any]:
    """Its fields for the results. A large array or a network is only described."""

    def plain(value: Any) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list | tuple) and len(value) <= 1000:
            return list(map(plain, value))
        if hasattr(value, "__array__") and np.size(value) <= 1000:
            with contextlib.suppress(TypeError):  # a typed random key is no NumPy array
                return np.asarray(value).tolist()
        return f"<{getattr(value, '__name__', type(value).__name__)}>"

    return {key: plain(getattr(policy, key)) for key in option_names(policy)}
