"""Dotted paths into a config, such as `users.*.channel.p11`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from aoi_jax.config.schema.channels import Channel
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.users import KINDS
from aoi_jax.config.schema.values import keyword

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
    elif isinstance(node, list | tuple) and location[:1] == ("users",):
        for position, item in enumerate(node):
            yield (*location, str(position))
            yield from locations(item, (*location, str(position)))


def value_at(node: Any, location: Location) -> Any:
    """None where nothing is written."""
    for key in location:
        node = _by_key(node).get(key)
    return node


def _by_key(node: Any) -> Mapping[str, Any]:
    if isinstance(node, list | tuple):
        return {str(position): item for position, item in enumerate(node)}
    return node if isinstance(node, Mapping) else {}


def _matches(path: str, location: Location) -> bool:
    parts = path.split(".")
    return len(parts) == len(location) and all(
        part == key or (part == "*" and depth == 1 and location[0] == "users")
        for depth, (part, key) in enumerate(zip(parts, location, strict=True))
    )


def named_by(path: str, places: Iterable[Location], config: Mapping[str, Any]) -> list[Location]:
    """Where some users have a target, `users.*.target` gives none to the AoI users without."""
    found = [location for location in places if _matches(path, location)]
    if path != "users.*.target":
        return found
    kinds = {own: keyword(value_at(config, (*own[:2], "kind"))) for own in found}
    written = [own for own in found if kinds[own] != "aoi" or value_at(config, own) is not None]
    return written or found


def with_value(node: Any, location: Location, value: Any) -> Any:
    """A copy with one value set. Only the mappings and lists on the way are copied."""
    if not location:
        return value
    key, children = location[0], _by_key(node)
    in_list = not isinstance(node, Mapping) and key in children
    children = children if in_list or isinstance(node, Mapping) else {}
    changed = {**children, key: with_value(children.get(key), location[1:], value)}
    return list(changed.values()) if in_list else changed
