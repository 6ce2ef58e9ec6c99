"""Accept `users` as a list of mappings that each have a `name`.

Paths and error messages know users by name, so such a list becomes a mapping before anything else.
"""

from typing import Any

from aoi_jax.config.schema.values import BadKey
from aoi_jax.config.yaml_text import Lines


def with_named_users(config: dict[str, Any]) -> dict[str, Any]:
    """Return the config with a list of users turned into a mapping by name."""
    if not isinstance(config.get("users"), list):
        return config
    users: dict[str, Any] = {}
    for position, user in enumerate(config["users"]):
        if not isinstance(user, dict) or user.get("name") is None:
            fix = "Write for example {name: sensor, kind: aoi, channel: {p: 0.8}}."
            raise BadKey(("users", position), f"has no name. {fix}")
        name = str(user["name"]).strip()
        if name in users:
            raise BadKey(("users", position, "name"), f"'{name}' is there twice. Rename one.")
        users[name] = {key: value for key, value in user.items() if key != "name"}
    return config | {"users": users}


def lines_by_user_name(lines: Lines, names: list[str]) -> Lines:
    """Return the line numbers with each user's position in the list replaced by its name."""
    renamed: Lines = {}
    for path, line in lines.items():
        if path[0] == "users" and len(path) > 1:
            path = ("users", names[int(path[1])], *path[2:])
        renamed[path] = line
    return renamed
