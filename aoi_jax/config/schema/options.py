"""Check and record a policy's options, which are the dataclass fields of its class."""

import contextlib
import dataclasses
import functools
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from aoi_jax.config.schema.values import BadKey, Number, WholeNumber, explain, suggest

# A numeric option is read like any other number in a config, so that `5e5` can be an int.
_CONFIG_NUMBER_TYPES: dict[Any, Any] = {float: Number, int: WholeNumber}
_MAX_RECORDED_ITEMS = 1000  # of a list or array that is copied into the results


def option_names(policy_class: Any) -> list[str]:
    """Return the names of the fields that the constructor of a policy, or of its class, takes."""
    return [field.name for field in dataclasses.fields(policy_class) if field.init]


def checked_options(
    policy_class: Any, options: Mapping[str, Any], name: str = ""
) -> dict[str, Any]:
    """Return the options converted to the types that their fields are annotated with.

    If pydantic cannot check an annotation, a list of numbers becomes a float32 array, and any other
    value is left as it is. Error messages call the policy `name`, or else by its class.
    """
    known = option_names(policy_class)
    checked = {}
    for key, value in options.items():
        if key not in known:
            fix = suggest(key, ["label", *known])
            raise BadKey(str(key), f"is not an option of {name or policy_class.__name__}. {fix}")
        if validator := _option_validator(policy_class, key):
            try:
                checked[key] = validator.validate_python(value)
            except ValidationError as error:
                _, message = explain(error)
                raise BadKey(key, message) from None
        elif isinstance(value, list) and np.asarray(value).dtype.kind in ("i", "f"):
            checked[key] = np.asarray(value, np.float32)
        else:
            checked[key] = value
    return checked


def recorded_options(policy: Any) -> dict[str, Any]:
    """Return a policy's options as plain values, to be saved with the results."""
    return {key: _recordable(getattr(policy, key)) for key in option_names(policy)}


@functools.cache
def _option_validator(policy_class: Any, key: str) -> TypeAdapter[Any] | None:
    """Return a validator for a field's annotation, or None if pydantic cannot make one."""
    try:
        annotation = typing.get_type_hints(policy_class, include_extras=True)[key]
        return TypeAdapter(_CONFIG_NUMBER_TYPES.get(annotation, annotation))
    except Exception:  # a user may annotate with anything, such as an array type
        return None


def _recordable(value: Any) -> Any:
    """Return a value that JSON can hold. For a large array or a network, that is only a name."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple) and len(value) <= _MAX_RECORDED_ITEMS:
        return [_recordable(item) for item in value]
    if hasattr(value, "__array__") and np.size(value) <= _MAX_RECORDED_ITEMS:
        with contextlib.suppress(TypeError):  # a key from `jax.random.key` cannot be converted
            return np.asarray(value).tolist()
    return f"<{getattr(value, '__name__', type(value).__name__)}>"
