"""What `--set KEY=VALUE` does to a config."""

from typing import Any

from aoi_jax.config import paths
from aoi_jax.config.schema.populations import LIST_DEPTHS
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.values import BadKey, suggest


def _holds_a_list(values: dict[str, Any], key: str) -> bool:
    """Then a list that is given for it is its new value, and not an axis."""
    places = paths.named_by(key, paths.locations(values), values)
    written = any(isinstance(paths.value_at(values, place), list) for place in places)
    return written or key == "users" or key.rpartition(".")[2] in LIST_DEPTHS


def override(
    values: dict[str, Any], key: str, value: Any
) -> tuple[dict[str, Any], list[paths.Location]]:
    """The config with one dotted key set, and the places that changed."""
    section = values.get("sweep")
    swept = section if isinstance(section, dict) else {}
    is_list = key.split(".")[0] in Scenario.keys() and isinstance(value, list)
    is_option = key.startswith("policies.") and key.count(".") > 1
    places: list[paths.Location] = [tuple(key.split("."))]
    if key.startswith("sweep."):
        places = [("sweep", *key.split(".", 2 if key.startswith("sweep.zip.") else 1)[1:])]
    elif key in swept or is_option or (is_list and not _holds_a_list(values, key)):
        places = [("sweep", key)]
    elif "*" in key:
        places = paths.named_by(key, paths.locations(values), values)
        if not places:
            mend = "Name a key that some user has, like users.*.channel.p11."
            raise BadKey(key, f"matches nothing. {mend}")
    elif key.startswith("users.") and key.count(".") > 1:
        user, users = key.split(".")[1], values.get("users")
        if isinstance(users, dict) and user not in users:
            raise BadKey(key, f"there is no user '{user}'. {suggest(user, users)}")
    for place in places:
        values = paths.with_value(values, place, value)
    if value is None and places[0][0] == "sweep" and len(places[0]) == 2:
        values["sweep"].pop(places[0][1])
    return values, places
