"""Each policy at each point, with the options that are swept."""

from typing import Any

from aoi_jax.config.axes import Axis, Swept
from aoi_jax.config.points import Point
from aoi_jax.config.schema.values import BadKey, suggest
from aoi_jax.sweep.policy_entries import PolicyEntry


def _swept_by_label(axes: list[Axis], labels: list[str]) -> dict[str, dict[str, Swept]]:
    found: dict[str, dict[str, Swept]] = {label.lower(): {} for label in labels}
    for swept in (own for axis in axes for own in axis if own.locations[0][0] == "policies"):
        _, label, option = swept.locations[0]
        if label.lower() not in found:
            mend = f"{suggest(label, labels)} Or remove this axis."
            raise BadKey(swept.written_at, f"no policy has the label '{label}'. {mend}")
        found[label.lower()][option] = swept
    return found


def policies_by_point(
    entries: list[PolicyEntry], axes: list[Axis], points: list[Point], file: str
) -> list[list[Any]]:
    """For each entry, its `Planner` at each point."""
    by_label, planners = _swept_by_label(axes, [entry.label for entry in entries]), []
    for entry in entries:
        swept = by_label[entry.label.lower()]
        settings = [tuple(point.swept[own.key] for own in swept.values()) for point in points]
        made: dict[tuple[Any, ...], Any] = {(): entry.policy}
        for values in dict.fromkeys(settings if swept else ()):
            try:
                made[values] = entry.with_options(dict(zip(swept, values, strict=True)), file)
            except ValueError as error:
                option = getattr(error, "path", list(swept))[0]
                raise BadKey(swept[option].written_at, str(error)) from None
        planners.append([made[values] for values in settings])
    return planners
