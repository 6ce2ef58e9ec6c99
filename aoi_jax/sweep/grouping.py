"""Divide a list into groups by a key, or into parts of a given size."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Return the items that have each key, in their order. They need not be next to each other."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def split(items: Sequence[Item], size: int) -> list[list[Item]]:
    """Return consecutive parts of `size` items. The last may be shorter."""
    return [list(items[start : start + size]) for start in range(0, len(items), size)]
