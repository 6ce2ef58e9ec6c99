"""Find, read and set the values in a config by dotted paths, such as `users.*.channel.p11`.

A *path* is the text that a user types. It names one or more *locations*, each of which is a tuple
of keys, such as `("users", "video", "channel", "p11")`. A *node* is the config or any value in it.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from aoi_jax.config.schema.channels import Channel
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.users import USER_CLASSES
from aoi_jax.config.schema.values import keyword

Location = tuple[str, ...]  # a position in a list is written as text, such as "0"


def locations(node: Any, location: Location = ()) -> Iterator[Location]:
    """Yield every location inside `node` that a path can name, including keys left at defaults.

    `location` is that of `node` itself. Only the lists under `users` are entered.
    """
    if isinstance(node, Mapping):
        for key in _possible_keys(location, node):
            yield (*location, key)
            yield from locations(node.get(key), (*location, key))
    elif isinstance(node, list | tuple) and location[:1] == ("users",):
        for position, item in enumerate(node):
            yield (*location, str(position))
            yield from locations(item, (*location, str(position)))


def matching_locations(
    path: str, candidates: Iterable[Location], config: Mapping[str, Any]
) -> list[Location]:
    """Return the candidates that `path` names. A `*` in place of a user's name matches any user.

    `users.*.target` is an exception, because a target would add a constraint to an AoI user who
    has none. It leaves such users out, unless no user has a target.
    """
    matches = [location for location in candidates if _path_names(path, location)]
    if path != "users.*.target":
        return matches
    existing_targets = []
    for location in matches:
        user = value_at(config, location[:2])
        if keyword(value_at(user, ("kind",))) != "aoi" or value_at(config, location) is not None:
            existing_targets.append(location)
    return existing_targets or matches


def value_at(node: Any, location: Location) -> Any:
    """Return the value at a location, or None if nothing is written there."""
    for key in location:
        node = _children(node).get(key)
    return node


def with_value(node: Any, location: Location, value: Any) -> Any:
    """Return a copy of `node` with one value set.

    Only the mappings and lists on the way to the value are copied, which keeps large sweeps quick.
    """
    if not location:
        return value
    key = location[0]
    children = _children(node)
    new_child = with_value(children.get(key), location[1:], value)
    if isinstance(node, Mapping):
        return {**children, key: new_child}
    if key in children:  # `node` is a list, and `key` is one of its positions
        return list({**children, key: new_child}.values())
    return {key: new_child}


def _possible_keys(location: Location, node: Mapping[str, Any]) -> list[str]:
    """Return the keys that a mapping has, and then those that the schema would also allow."""
    allowed: list[str] = []
    if not location:
        allowed = Scenario.keys()
    elif len(location) == 2 and location[0] == "users":
        if user_class := USER_CLASSES.get(keyword(node.get("kind"))):
            allowed = user_class.family_keys()
    elif len(location) == 3 and location[2] == "channel":
        for channel_class in Channel.family():
            if set(node) <= set(channel_class.keys()):
                allowed += channel_class.keys()
    return list(dict.fromkeys([*node, *allowed]))


def _children(node: Any) -> Mapping[str, Any]:
    """Return the items of a mapping or list by key or position. Other values have no children."""
    if isinstance(node, list | tuple):
        return {str(position): item for position, item in enumerate(node)}
    return node if isinstance(node, Mapping) else {}


def _path_names(path: str, location: Location) -> bool:
    parts = path.split(".")
    return len(parts) == len(location) and all(
        part == key or (part == "*" and depth == 1 and location[0] == "users")
        for depth, (part, key) in enumerate(zip(parts, location, strict=True))
    )
