"""Recognise a key that stands at the wrong level, which in YAML is a slip of indentation.

Such a key also leaves a gap where it belongs, and to report that gap would hide the cause.
"""

from collections.abc import Collection
from typing import Any

from aoi_jax.config.schema.channels import Channel
from aoi_jax.config.schema.users import User
from aoi_jax.config.schema.values import BadKey


def _is_user(value: Any) -> bool:
    return isinstance(value, dict) and ("kind" in value or "channel" in value)


def check_nesting(config: dict[str, Any], top_keys: Collection[str]) -> None:
    """Refuse the first key that is unknown where it stands, but known at another level."""
    user_keys, channel_keys = User.family_keys(), Channel.family_keys()
    homes = (
        dict.fromkeys(top_keys, "is a top-level key. Remove its indentation.")
        | dict.fromkeys(user_keys, "is a key of a user. Indent it exactly as far as 'kind'.")
        | dict.fromkeys(channel_keys, "is a key of a channel. Indent it under 'channel'.")
    )

    def check(path: tuple[str, ...], mapping: dict[str, Any], known: Collection[str]) -> None:
        for key, value in mapping.items():
            if key in known or key.startswith("x-"):
                continue
            if _is_user(value):
                raise BadKey((*path, key), "is a user. Indent it one level under 'users'.")
            if not path and key.partition(".")[0] in ("users", "policies") and "." in key:
                raise BadKey(key, "looks like an axis of the sweep. Indent it under 'sweep'.")
            if key.partition(":")[0] in known:
                raise BadKey((*path, key), "has no space after its colon. Add one.")
            if key in homes:
                raise BadKey((*path, key), homes[key])

    check((), config, top_keys)
    users = config["users"] if isinstance(config.get("users"), dict) else {}
    # A user may have any name, even that of a key.
    check(("users",), users, [name for name, user in users.items() if _is_user(user)])
    for name, user in users.items():
        if isinstance(user, dict):
            check(("users", name), user, user_keys)
            if isinstance(channel := user.get("channel"), dict):
                check(("users", name, "channel"), channel, channel_keys)
