"""What `--set KEY=VALUE` does to a config."""

from typing import Any

from aoi_jax.model.fields import BadKey, suggest
from aoi_jax.model.scenario import Scenario
from aoi_jax.sweep import paths


def override(
    values: dict[str, Any], key: str, value: Any
) -> tuple[dict[str, Any], list[paths.Location]]:
    """The config with one dotted key set, and the places that changed."""
    section = values.get("sweep")
    swept = section if isinstance(section, dict) else {}
    in_model = key.split(".")[0] in Scenario.keys()
    targets: list[paths.Location] = [tuple(key.split("."))]
    if key.startswith("sweep."):
        targets = [("sweep", *key.split(".", 2 if key.startswith("sweep.zip.") else 1)[1:])]
    elif key in swept or (in_model and isinstance(value, list)):
        targets = [("sweep", key)]
    elif "*" in key:
        targets = [location for location in paths.locations(values) if paths.matches(key, location)]
        if not targets:
            raise BadKey(
                key, "matches nothing. Name a key that some user has, like users.*.channel.p11."
            )
    elif key.startswith("users.") and key.count(".") > 1:
        user, users = key.split(".")[1], values.get("users")
        if isinstance(users, dict) and user not in users:
            raise BadKey(key, f"there is no user '{user}'. {suggest(user, users)}")
    for target in targets:
        values = paths.with_value(values, target, value)
    if value is None and targets[0][0] == "sweep" and len(targets[0]) == 2:
        values["sweep"].pop(targets[0][1])
    return values, targets
