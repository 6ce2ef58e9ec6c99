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


class CheckedConfig(NamedTuple):
    """A config whose every section but `policies` has been checked."""

    origin: Origin
    written: dict[str, Any]  # with overrides, and without defaults
    axes: list[Axis]
    points: list[Point]
    settings: Settings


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


def read_source(config: str | os.PathLike[str] | Mapping[str, Any]) -> tuple[Origin, Any]:
    """Read a YAML file, a bundled config or a dict, and note where it came from."""
    if isinstance(config, Mapping):
        return Origin("config", {}), dict(config)
    path = find_config(config)
    given, lines = yaml_text.parse(yaml_text.read_text(path), str(config))
    return Origin(str(config), lines, file=str(path.resolve())), given


def check_config(
    origin: Origin, given: Any, overrides: Mapping[str, Any] | None = None
) -> CheckedConfig:
    """Apply the overrides, check the keys, and expand the axes into points."""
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
        settings.plots.check_user(point.scenario.user_order() for point in points)
    return CheckedConfig(origin, values, axes, points, settings)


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
