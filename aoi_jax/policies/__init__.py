"""Scheduling policies. A module here whose name has no leading underscore is the
policy of that name."""

import dataclasses
import importlib
import pkgutil
import typing
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter, ValidationError

from aoi_jax.model.fields import BadKey, explain, suggest

if TYPE_CHECKING:
    from aoi_jax.policies._interface import Policy


def _names() -> list[str]:
    return [
        module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")
    ]


def _build(name: str, options: Mapping[str, Any]) -> "Policy":
    """The built-in policy of a name. The fields of its class are its options."""
    from aoi_jax.policies._interface import Policy

    module = importlib.import_module(f"{__name__}.{name}")
    (policy_class,) = (
        member
        for member in vars(module).values()
        if isinstance(member, type)
        and issubclass(member, Policy)
        and member.__module__ == module.__name__
        and not member.__name__.startswith("_")
    )
    known = [field.name for field in dataclasses.fields(policy_class)]
    hints = typing.get_type_hints(policy_class, include_extras=True)
    checked = {}
    for key, value in options.items():
        if key not in known:
            raise BadKey(str(key), f"is not an option of {name}. {suggest(key, ['label', *known])}")
        try:
            checked[key] = TypeAdapter(hints[key]).validate_python(value)
        except ValidationError as error:
            raise BadKey(key, explain(error)[1]) from None
    return policy_class(**checked)
