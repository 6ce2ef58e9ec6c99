"""Load a config together with its policies, which `config/` cannot import."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

from aoi_jax.config.axes import Axis
from aoi_jax.config.loading import check_config, read_source
from aoi_jax.config.origin import Origin
from aoi_jax.config.points import Point
from aoi_jax.config.schema.settings import Settings
from aoi_jax.sweep.policy_entries import Classes, PolicyEntry, read_policies
from aoi_jax.sweep.swept_policies import policies_by_point


class Sweep(NamedTuple):
    """A checked config, as the rest of the package reads it."""

    origin: Origin
    written: dict[str, Any]  # with overrides, and without defaults
    axes: list[Axis]
    points: list[Point]
    policies: list[PolicyEntry]
    settings: Settings
    planners: list[list[Any]]  # for each of `policies`, at each point

    @property
    def swept_keys(self) -> list[str]:
        return [swept.key for axis in self.axes for swept in axis]

    def resolved(self) -> dict[str, Any]:
        plain = {axis[0].key: axis[0].values for axis in self.axes if len(axis) == 1}
        zipped = [{own.key: own.values for own in axis} for axis in self.axes if len(axis) > 1]
        return {
            **self.points[0].scenario.model_dump(exclude_none=True, serialize_as_any=True),
            "policies": [entry.written for entry in self.policies],
            **self.settings.model_dump(mode="json"),
            "sweep": plain | ({"zip": zipped} if zipped else {}),
        }


@dataclasses.dataclass(frozen=True, repr=False)
class Config:
    """A checked config, from `load_config`. Every function that takes a config accepts one.

    >>> load_config("fig2")
    <Config fig2: 9 points, 1 policies>
    """

    _sweep: Sweep

    def to_dict(self) -> dict[str, Any]:
        """Return the config with every default filled in and every range written out.

        >>> load_config("fig2").to_dict()["discount"]
        1.0
        """
        return self._sweep.resolved()

    def __repr__(self) -> str:
        origin, _, _, points, policies, *_ = self._sweep
        return f"<Config {origin.name}: {len(points)} points, {len(policies)} policies>"


ConfigLike = str | os.PathLike[str] | Mapping[str, Any] | Config


def load_config(config: ConfigLike, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read and check a config.

    Args:
        config: A YAML file, the name of a bundled config, a dict, or a `Config`.
        overrides: Values by dotted key, as `--set` takes them. A list makes the key an axis.

    Returns:
        The checked config.

    Raises:
        InputError: If it cannot be used. The message names the file, the key and the mend.

    >>> load_config("fig2", {"V": [1, 10]}).to_dict()["sweep"]
    {'V': [1, 10]}
    """
    return Config(read_sweep(config, overrides))


def read_sweep(
    config: ConfigLike, overrides: Mapping[str, Any] | None = None, classes: Classes | None = None
) -> Sweep:
    """Check a config, and build its policies. `classes` holds the user's own, by name."""
    if isinstance(config, Config) and not overrides:
        return config._sweep
    if isinstance(config, Config):
        origin, given = config._sweep.origin, config._sweep.written
    else:
        origin, given = read_source(config)
    origin, written, axes, points, settings = check_config(origin, given, overrides)
    with origin.blamed():
        has_v = "V" in points[0].scenario.model_fields_set
        named = written.get("policies", ["pfdpp", "psdpp"])
        policies = read_policies(named, classes or {}, has_v, origin.file)
        planners = policies_by_point(policies, axes, points, origin.file)
    return Sweep(origin, written, axes, points, policies, settings, planners)
