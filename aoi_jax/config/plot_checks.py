"""Check the `plots` section against the users and policies of a config.

The figures are drawn last, so without these checks a mistake would show only after the simulation.
"""

from collections.abc import Mapping
from typing import Any

from aoi_jax.config.points import Point
from aoi_jax.config.schema.settings import PlotOptions, split_metric
from aoi_jax.config.schema.values import BadKey, suggest

_MAX_USERS_SUGGESTED = 20
_METRICS_OF_ANY_USER = ("throughput", "attempts", "energy")
_METRICS_OF_DEADLINE_USERS = ("backlog", "drop_rate")


def check_columns(options: PlotOptions, swept_keys: list[str], points: list[Point]) -> None:
    """Check that some point of the sweep measures the columns that `x` and `y` name."""
    for key, column in options.columns(swept_keys).items():
        metric, user = split_metric(column)
        if metric == "collision_share" and all(
            point.scenario.access != "random" for point in points
        ):
            raise BadKey(("plots", key), "only random access has collisions. Add 'access: random'.")
        if user is not None and column != "energy.(all)":
            _check_user(key, metric, user, points)
    if {options.x, options.y} == {"aoi", "objective"} and points[0].scenario.minimize == "aoi":
        raise BadKey(("plots", "x"), "AoI is on the vertical axis too. Change plots.x or plots.y.")


def _check_user(key: str, metric: str, user: str, points: list[Point]) -> None:
    scenario = next(
        (point.scenario for point in points if user in point.scenario.user_order()), None
    )
    if scenario is None:
        fix = suggest(user, points[-1].scenario.user_order()[:_MAX_USERS_SUGGESTED])
        raise BadKey(("plots", key), f"there is no user '{user}'. {fix}")
    kind = "deadline" if metric in _METRICS_OF_DEADLINE_USERS else "aoi"
    if metric not in _METRICS_OF_ANY_USER and user not in scenario.names(kind):
        fix = f"Name another user, or write throughput.{user}."
        raise BadKey(("plots", key), f"the user '{user}' has no {metric}. {fix}")


def written_labels(policies: Any) -> list[str]:
    """Return the labels in a `policies` section, which is not checked yet since that needs JAX."""
    if isinstance(policies, str):
        policies = policies.split(",")
    labels = []
    for item in policies if isinstance(policies, list) else [policies]:
        name = item
        if isinstance(item, Mapping):
            if len(item) == 1 and isinstance(options := next(iter(item.values())), Mapping):
                item = {"name": next(iter(item)), **options}  # as in `- learned: {steps: 10}`
            name = item.get("label") or item.get("name")
        if hasattr(name, "start_frame"):  # It is a `Policy` class, or an instance of one.
            name = (name if isinstance(name, type) else type(name)).__name__
        labels.append(str(name).strip())
    return labels
