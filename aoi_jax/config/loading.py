"""A whole config: read it, override it and check it."""

import dataclasses
import itertools
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from aoi_jax.config import limits, paths, yaml_text
from aoi_jax.config.axes import Axis, read_axes
from aoi_jax.config.bundled import find_config
from aoi_jax.config.nesting import check_nesting
from aoi_jax.config.origin import Origin
from aoi_jax.config.overrides import override
from aoi_jax.config.points import Point, expand
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.settings import PlotOptions, Settings
from aoi_jax.config.schema.values import BadKey, refuse_unknown
from aoi_jax.config.user_list import lines_by_name, with_named_users
from aoi_jax.errors import InputError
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


def _plain(value: Any, path: tuple[str, ...] = ()) -> Any:
    """A copy made of lists, and dicts with text keys. Values that YAML aliased become separate."""
    if len(path) > limits.YAML_DEPTH:
        raise BadKey(path[:3], f"is nested more than {limits.YAML_DEPTH} deep. Flatten it.")
    if isinstance(value, Mapping):
        plain = {str(key).strip(): _plain(item, (*path, str(key))) for key, item in value.items()}
        if len(plain) < len(value):
            raise BadKey(path, "has a duplicate key. Remove one.")
        return plain
    if isinstance(value, list | tuple | range):
        return [_plain(item, (*path, str(n))) for n, item in enumerate(value[: limits.POINTS + 1])]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def read_sweep(
    config: ConfigLike, overrides: Mapping[str, Any] | None = None, classes: Classes | None = None
) -> Sweep:
    if isinstance(config, Config):
        if not overrides:
            return config._sweep
        origin, given = config._sweep.origin, config._sweep.written
    elif isinstance(config, Mapping):
        origin, given = Origin("config", {}), dict(config)
    else:
        given, lines = yaml_text.parse(
            yaml_text.read_text(path := find_config(config)), str(config)
        )
        origin = Origin(str(config), lines, file=str(path.resolve()))
    if not isinstance(given, dict) or not given:
        found = "is empty" if not given else "is not a mapping of keys to values"
        mend = "Start from a bundled config: aoi-jax fig2 --copy my.yaml"
        raise InputError(f"{origin.name}: {found}. {mend}")
    with origin.blamed():
        values, lines = with_named_users(_plain(given)), origin.lines
        changed: list[paths.Location] = []
        if isinstance(given.get("users"), list):
            lines = lines_by_name(lines, list(values["users"]))
        for key, value in _plain(overrides or {}).items():
            values, places = override(values, key, value)
            values, changed = with_named_users(values), changed + places
    origin = dataclasses.replace(origin, lines=lines, overridden=(*origin.overridden, *changed))
    with origin.blamed():
        keys = [key for key in values if not key.startswith("x-")]  # a place to keep anchors
        top_keys = [*Scenario.keys(), "policies", "sweep", *Settings.keys()]
        check_nesting(values, top_keys)
        refuse_unknown(keys, top_keys)
        model = {key: values[key] for key in keys if key in Scenario.keys()}
        settings = Settings.model_validate({k: values[k] for k in keys if k in Settings.keys()})
        axes = read_axes(values.get("sweep"), model)
        for swept in itertools.chain(*axes):
            if clash := set(swept.locations) & set(changed):
                mend = f"Set '{'.'.join(swept.written_at)}' instead."
                raise BadKey(clash.pop(), f"is swept, so this value would be lost. {mend}")
        points = expand(model, axes)
        settings.check_axes([swept.key for swept in itertools.chain(*axes)])
        has_v = "V" in points[0].scenario.model_fields_set
        named = values.get("policies", ["pfdpp", "psdpp"])
        policies = read_policies(named, classes or {}, has_v, origin.file)
        planners = policies_by_point(policies, axes, points, origin.file)
        settings.plots.check_user(point.scenario.pick_order() for point in points)
    return Sweep(origin, values, axes, points, policies, settings, planners)


def plot_options(
    given: dict[str, Any], overrides: Mapping[str, Any], swept: list[str], name: str
) -> PlotOptions:
    """The `plots` section alone, for redrawing results that are already there."""
    with Origin(name, {}).blamed():
        values = {"plots": given}
        for key, value in overrides.items():
            if key.split(".")[0] != "plots":
                mend = "Set only keys under 'plots', or run the sweep again."
                raise BadKey(key, f"cannot change when redrawing. {mend}")
            values = paths.with_value(values, tuple(key.split(".")), value)
        options = Settings.model_validate(values).plots
        options.check_axis(swept)
    return options
