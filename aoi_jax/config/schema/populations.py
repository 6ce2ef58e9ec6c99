"""Entries of `users` whose users differ: by a list with a value for each, or by an even spread."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from aoi_jax.config.schema.values import BadKey, read_number, refuse_unknown

# The keys that hold a list even for one user, with how deeply it is nested.
LIST_DEPTHS = {"success": 1, "start": 1, "table": 1, "transition": 2}
_WHOLE_NUMBERS = ("packets", "n", "low", "high")
Path = tuple[Any, ...]


def _is_spread(node: Any) -> bool:
    return isinstance(node, Mapping) and ("from" in node or "to" in node)


def _depth(node: Any) -> int:
    return 1 + max(map(_depth, node), default=0) if isinstance(node, list | tuple) else 0


def varies(node: Any, depth: int = 0) -> bool:
    """Whether an entry has a spread, or a list where a single user would have none."""
    if isinstance(node, Mapping):
        children = (varies(own, LIST_DEPTHS.get(key, 0)) for key, own in node.items())
        return _is_spread(node) or any(children)
    is_list = isinstance(node, list | tuple)
    return is_list and (depth == 0 or any(varies(own, depth - 1) for own in node))


def _between(first: Any, last: Any, count: int, path: Path) -> list[Any]:
    """`count` values from `first` to `last`. Lists are spread entry by entry."""
    if _depth(first) or _depth(last):
        if not (_depth(first) and _depth(last) and len(first) == len(last)):
            raise BadKey(path, "has ends of different sizes. Make 'from' and 'to' alike.")
        columns = [_between(*ends, count, path) for ends in zip(first, last, strict=True)]
        return [[column[user] for column in columns] for user in range(count)]
    try:
        values = np.linspace(float(read_number(first)), float(read_number(last)), count).tolist()
    except ValueError as error:
        raise BadKey(path, str(error)) from None
    if path[-1] in _WHOLE_NUMBERS:
        return [math.floor(value + 0.5) for value in values]
    return [float(f"{value:.14g}") for value in values]


def _spread(node: Mapping[str, Any], count: int, path: Path) -> list[Any]:
    try:
        refuse_unknown(node, ["from", "to"])
    except BadKey as error:
        raise BadKey(path + error.path, str(error)) from None
    for key in ("from", "to"):
        if key not in node:
            raise BadKey((*path, key), "is missing. Write a spread like {from: 0.2, to: 1}.")
    return _between(node["from"], node["to"], count, path)


def values_by_user(node: Any, count: int, path: Path = (), depth: int = 0) -> list[Any] | None:
    """What some part of an entry is for each of `count` users; None if it is alike for all.

    `depth` is that of the lists which belong there for a single user.
    """
    if _is_spread(node):
        return _spread(node, count, path)
    if _depth(node) > depth:
        if len(node) != count:
            fault = f"has {len(node)} values, but count is {count}."
            mend = f"Give a value for each user, or set 'count: {len(node)}'."
            raise BadKey(path, f"{fault} {mend} To compare values, put them under 'sweep'.")
        return list(node)
    if isinstance(node, Mapping):
        depths = {key: LIST_DEPTHS.get(key, 0) for key in node}
    else:
        depths = dict.fromkeys(range(len(node) if _depth(node) else 0), depth - 1)
    found = {
        key: values_by_user(node[key], count, (*path, key), own) for key, own in depths.items()
    }
    if not (varying := {key: values for key, values in found.items() if values is not None}):
        return None
    shared = node if isinstance(node, Mapping) else dict(enumerate(node))
    each = [{**shared, **{key: own[user] for key, own in varying.items()}} for user in range(count)]
    return each if isinstance(node, Mapping) else [list(own.values()) for own in each]
