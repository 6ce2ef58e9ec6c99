"""Read `conflicts`: lists of users, of whom at most one can send successfully in a slot."""

from collections.abc import Mapping, Sequence
from typing import Any

from aoi_jax.config.schema.values import BadKey, shortened, suggest

_EXAMPLE = "[[a, b], [b, c]]"
_MAX_NAMES_SUGGESTED = 20

NameLists = tuple[tuple[str, ...], ...]


def read_conflicts(written: Any) -> NameLists:
    """Check that the key holds lists of names. An empty key stands for no lists."""
    if written is None:
        return ()
    if not isinstance(written, list | tuple):
        raise ValueError(f"must be a list of lists of users. Write for example {_EXAMPLE}.")
    lists = []
    for position, names in enumerate(written):
        if not isinstance(names, list | tuple) or not names:
            fix = f"Put each set of users in brackets of its own, as in {_EXAMPLE}."
            raise BadKey((position,), f"{shortened(names)!r} is not a list of users. {fix}")
        lists.append(tuple(str(name).strip() for name in names))
    return tuple(lists)


def users_in_conflict(
    conflicts: NameLists, members_by_entry: Mapping[str, Sequence[str]]
) -> list[list[str]]:
    """Return the lists with each name of a counted entry replaced by those of its members.

    A list that is left with fewer than two users restricts nobody, and is left out. That can happen
    where a `count` is swept.
    """
    meanings = {user: [user] for members in members_by_entry.values() for user in members}
    meanings |= {name: list(members) for name, members in members_by_entry.items()}
    expanded = []
    for position, names in enumerate(conflicts):
        for place, name in enumerate(names):
            if name not in meanings:
                fix = suggest(name, [*members_by_entry, *meanings][:_MAX_NAMES_SUGGESTED])
                if (entry := name.rstrip("0123456789")) in members_by_entry:
                    fix = f"Raise the count of '{entry}', which is {len(members_by_entry[entry])}."
                raise BadKey(("conflicts", position, place), f"there is no user '{name}'. {fix}")
            if name in names[:place]:
                raise BadKey(
                    ("conflicts", position, place), f"'{name}' is there twice. Remove one."
                )
        if len(names) == 1 and meanings[names[0]] == [names[0]]:
            problem = f"has only '{names[0]}', who cannot conflict with itself."
            raise BadKey(("conflicts", position), f"{problem} Add a user, or remove the list.")
        users = list(dict.fromkeys(user for name in names for user in meanings[name]))
        if len(users) > 1:
            expanded.append(users)
    return expanded
