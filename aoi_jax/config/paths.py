"""Dotted paths into a config, such as `users.*.channel.p11`."""

from collections.abc import Iterator, Mapping
from typing import Any

from aoi_jax.schema.channels import Channel
from aoi_jax.schema.scenario import Scenario
from aoi_jax.schema.users import KINDS
from aoi_jax.schema.values import keyword

Location = tuple[str, ...]


def _keys_at(location: Location, node: Mapping[str, Any]) -> list[str]:
    """The keys that a mapping has, and those that it could be given."""
    more: list[str] = []
    if not location:
        more = Scenario.keys()
    elif len(location) == 2 and location[0] == "users" and keyword(node.get("kind")) in KINDS:
        more = KINDS[keyword(node["kind"])].family_keys()
    elif len(location) == 3 and location[2] == "channel":
        models = [model for model in Channel.family() if set(node) <= set(model.keys())]
        more = [key for model in models for key in model.keys()]
    return list(dict.fromkeys([*node, *more]))


def locations(node: Any, location: Location = ()) -> Iterator[Location]:
    """Every place that a path can name."""
    if isinstance(node, Mapping):
        for key in _keys_at(location, node):
            yield (*location, key)
            yield from locations(node.get(key), (*location, key))


def matches(path: str, location: Location) -> bool:
    parts = path.split(".")
    return len(parts) == len(location) and all(
        part == key or (part == "*" and depth == 1 and location[0] == "users")
        for depth, (part, key) in enumerate(zip(parts, location, strict=True))
    )


def with_value(node: Any, location: Location, value: Any) -> Any:
    """A copy with one value set. Only the mappings on the way are copied."""
    if not location:
        return value
    mapping = node if isinstance(node, Mapping) else {}
    return {**mapping, location[0]: with_value(mapping.get(location[0]), location[1:], value)}
