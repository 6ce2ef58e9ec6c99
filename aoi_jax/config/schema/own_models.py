"""Read the fields of a researcher's own `UserModel` class, which are keys of its users.

The class arrives here already imported, by the command's `--models` or by the caller's own code. So
a config alone runs no code, and nothing here needs JAX.
"""

import collections.abc
import dataclasses
import functools
import types
import typing
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from aoi_jax.config import limits
from aoi_jax.config.schema.options import checked_options, option_names
from aoi_jax.config.schema.values import BadKey, read_number

_SEQUENCES = (tuple, list, collections.abc.Sequence)


def _base_class(model_class: type) -> type | None:
    """Return `UserModel`, if the class derives from it. To import it would import JAX."""
    for parent in model_class.__mro__:
        if (parent.__module__, parent.__name__) == ("aoi_jax.model.user_model", "UserModel"):
            return parent
    return None


def is_model_class(kind: Any) -> bool:
    return isinstance(kind, type) and _base_class(kind) is not None


def defines(model_class: type, method: str) -> bool:
    """Return whether a class has a method of its own in place of `UserModel`'s."""
    owner = next(parent for parent in model_class.__mro__ if method in vars(parent))
    return owner is not _base_class(model_class)


def check_field_names(model_class: type, user_keys: Collection[str]) -> None:
    """Refuse a field whose name already has a meaning."""
    for name in option_names(model_class):
        if name in user_keys or name == "name":
            meaning = "a key of every user"
        elif hasattr(_base_class(model_class), name):
            meaning = "a method of every model"
        else:
            continue
        problem = f"{model_class.__name__} has a field '{name}', which is {meaning}."
        raise BadKey("kind", f"{problem} Rename the field.")


def refuse_unannotated_fields(model_class: type, keys: Collection[str]) -> None:
    """Refuse a key for a class attribute that lacks an annotation, and so is no field."""
    for key in set(keys) - set(option_names(model_class)):
        if isinstance(default := vars(model_class).get(key), int | float):
            fix = f"Write '{key}: {type(default).__name__} = {default}' in {model_class.__name__}."
            raise BadKey(key, f"is not a field, since it has no annotation. {fix}")


def has_default(model_class: type, name: str) -> bool:
    (field,) = (field for field in dataclasses.fields(model_class) if field.name == name)
    missing = dataclasses.MISSING
    return field.default is not missing or field.default_factory is not missing


def plain_defaults(model_class: type) -> dict[str, Any]:
    """Return the defaults that a config could hold as they are. `max_age` is left to the config."""
    return {
        field.name: field.default
        for field in dataclasses.fields(model_class)
        if field.init and field.name != "max_age" and isinstance(field.default, int | float | str)
    }


def checked_fields(model_class: type, written: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields as the class's annotations want them, or refuse one."""
    for name in option_names(model_class):
        if name not in written and name != "max_age" and not has_default(model_class, name):
            raise BadKey(name, f"is missing, and {model_class.__name__} needs it. Add it.")
    fields = {}
    for name, value in written.items():
        try:
            fields[name] = checked_options(model_class, {name: value})[name]
            # A policy's array is float32. A model's may hold states, and the solvers need float64.
            is_array = isinstance(fields[name], np.ndarray)
            if isinstance(value, list) and (is_array or _annotation(model_class, name) is Any):
                fields[name] = _as_array(value)
        except BadKey:
            raise
        except ValueError:
            problem = "is not an array of finite numbers."
            raise BadKey(name, f"{problem} Write lists of numbers, of equal length.") from None
    max_age = fields.get("max_age", 1)
    if not isinstance(max_age, int | float) or not 1 <= max_age <= limits.MAX_AGE_CAP:
        raise BadKey("max_age", f"is out of range. Use 1 to {limits.MAX_AGE_CAP:,}.")
    return fields


def _as_array(nested_lists: list[Any]) -> np.ndarray:
    def numbers(node: Any) -> Any:
        return list(map(numbers, node)) if isinstance(node, list) else read_number(node)

    return np.array(numbers(nested_lists))


@functools.lru_cache(maxsize=1024)
def _annotation(model_class: type, name: str) -> Any:
    try:
        return typing.get_type_hints(model_class)[name]
    except Exception:  # A user may annotate with anything, such as a name that is not defined.
        return Any


def _item_type_and_depth(annotation: Any) -> tuple[Any, int]:
    """Return the type of the innermost items, and the number of lists around them."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        return max(
            (_item_type_and_depth(member) for member in arguments if member is not type(None)),
            key=lambda found: found[1],
        )
    if origin in _SEQUENCES and arguments:
        item_type, depth = _item_type_and_depth(arguments[0])
        return item_type, depth + 1
    is_single = annotation in (int, float, bool, str) or origin is typing.Literal
    return annotation, 0 if is_single else limits.MAX_YAML_DEPTH


def list_depth(model_class: type, name: str) -> int:
    """Return how deeply one user's value of a field nests lists. An array may nest them freely."""
    return _item_type_and_depth(_annotation(model_class, name))[1]


def holds_whole_numbers(model_class: type, name: str) -> bool:
    return _item_type_and_depth(_annotation(model_class, name))[0] is int
