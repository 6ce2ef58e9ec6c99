"""`users` written as a list of mappings, each with a `name`."""

from typing import Any

from aoi_jax.config.schema.values import BadKey
from aoi_jax.config.yaml_text import Lines


def with_named_users(values: dict[str, Any]) -> dict[str, Any]:
    """The config with its users by name, which is how paths and errors know them."""
    if not isinstance(values.get("users"), list):
        return values
    users: dict[str, Any] = {}
    for position, user in enumerate(values["users"]):
        if not isinstance(user, dict) or user.get("name") is None:
            mend = "Write for example {name: sensor, kind: aoi, channel: {p: 0.8}}."
            raise BadKey(("users", position), f"has no name. {mend}")
        if (name := str(user["name"]).strip()) in users:
            raise BadKey(("users", position, "name"), f"'{name}' is there twice. Rename one.")
        users[name] = {key: own for key, own in user.items() if key != "name"}
    return values | {"users": users}


def lines_by_name(lines: Lines, names: list[str]) -> Lines:
    """The lines of a list of users, under their names in place of their positions."""
    return {
        (path[0], names[int(path[1])], *path[2:]) if path[0] == "users" and path[1:] else path: line
        for path, line in lines.items()
    }
