"""A whole config: read it, override it and check it, with errors that point at the line."""

import dataclasses
import itertools
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from aoi_jax import limits
from aoi_jax.errors import InputError
from aoi_jax.model.fields import BadKey, explain, suggest
from aoi_jax.model.scenario import Scenario
from aoi_jax.report.options import PlotOptions
from aoi_jax.sweep import paths, yaml_text
from aoi_jax.sweep.axes import Axis, read_axes
from aoi_jax.sweep.bundled import bundled_configs
from aoi_jax.sweep.overrides import override
from aoi_jax.sweep.points import Point, expand
from aoi_jax.sweep.settings import Entrant, Settings, read_policies


@dataclasses.dataclass(frozen=True)
class Source:
    """Where a config came from, so that an error can point there."""

    name: str
    lines: yaml_text.Lines
    overridden: tuple[paths.Location, ...] = ()

    def error(self, path: tuple[Any, ...], message: str) -> InputError:
        keys = tuple(map(str, path))
        line = next(
            (self.lines[keys[:end]] for end in range(len(keys), 0, -1) if keys[:end] in self.lines),
            None,
        )
        where = self.name if line is None else f"{self.name}:{line}"
        if any(
            keys[: len(location)] == location or location[: len(keys)] == keys
            for location in self.overridden
        ):
            where = f"{self.name} (as overridden)"
        dotted = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).lstrip(
            "."
        )
        return InputError(f"{where}: {dotted or 'top level'}: {message}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except ValidationError as error:
            raise self.error(*explain(error)) from None
        except BadKey as error:
            raise self.error(error.path, str(error)) from None


@dataclasses.dataclass(frozen=True, repr=False)
class Config:
    """A checked config, from `load_config`. Only `to_dict` is public."""

    _source: Source
    _values: dict[str, Any]
    _axes: list[Axis]
    _points: list[Point]
    _entrants: list[Entrant]
    _settings: Settings

    def to_dict(self) -> dict[str, Any]:
        """The config with every default filled in and every range written out."""
        plain = {axis[0].key: axis[0].values for axis in self._axes if len(axis) == 1}
        zipped = [
            {swept.key: swept.values for swept in axis} for axis in self._axes if len(axis) > 1
        ]
        return {
            **self._points[0].scenario.model_dump(exclude_none=True, serialize_as_any=True),
            "policies": [entrant.written for entrant in self._entrants],
            **self._settings.model_dump(mode="json"),
            "sweep": plain | ({"zip": zipped} if zipped else {}),
        }

    def __repr__(self) -> str:
        return (
            f"<Config {self._source.name}: {len(self._points)} points, {len(self._entrants)}"
            " policies>"
        )


ConfigLike = str | os.PathLike[str] | Mapping[str, Any] | Config


def find_config(name: str | os.PathLike[str]) -> Path:
    path, bundled = Path(os.path.expanduser(name)), bundled_configs()
    if not os.path.isfile(path) and str(name).removesuffix(".yaml") in bundled:
        return bundled[str(name).removesuffix(".yaml")]
    if not os.path.exists(path):
        raise InputError(
            f"{name}: no such file. Give the path of a YAML file, or a bundled config:"
            f" {', '.join(bundled)}."
        )
    return path


def _plain(value: Any, path: tuple[str, ...] = ()) -> Any:
    """Dicts with text keys, and lists, that share nothing, even where YAML's aliases did."""
    if len(path) > limits.YAML_DEPTH:
        raise BadKey(path[:3], f"is nested more than {limits.YAML_DEPTH} deep. Flatten it.")
    if isinstance(value, Mapping):
        plain = {str(key).strip(): _plain(item, (*path, str(key))) for key, item in value.items()}
        if len(plain) < len(value):
            raise BadKey(path, "has a duplicate key. Remove one.")
        return plain
    if isinstance(value, list | tuple | range):
        return [
            _plain(item, (*path, str(position)))
            for position, item in enumerate(value[: limits.POINTS + 1])
        ]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def load_config(config: ConfigLike, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read and check a config: a YAML file, the name of a bundled one, a dict, or a `Config`.

    `overrides` maps dotted keys to values, as `--set` does. Bad input raises `InputError`.
    """
    if isinstance(config, Config):
        if not overrides:
            return config
        source, given = config._source, config._values
    elif isinstance(config, Mapping):
        source, given = Source("config", {}), dict(config)
    else:
        given, lines = yaml_text.parse(yaml_text.read_text(find_config(config)), str(config))
        source = Source(str(config), lines)
    if not isinstance(given, dict) or not given:
        found = "is empty" if not given else "is not a mapping of keys to values"
        raise InputError(
            f"{source.name}: {found}. Start from a bundled config: aoi-jax fig2 --copy my.yaml"
        )
    with source.blamed():
        values = _plain(given)
        changed: list[paths.Location] = []
        for key, value in _plain(overrides or {}).items():
            values, targets = override(values, key, value)
            changed += targets
    source = dataclasses.replace(source, overridden=source.overridden + tuple(changed))
    with source.blamed():
        known = [*Scenario.keys(), "policies", "sweep", *Settings.keys()]
        for key in values:
            if key not in known and not key.startswith("x-"):  # a place to keep anchors
                raise BadKey(key, f"unknown key. {suggest(key, known)}")
        model = {key: value for key, value in values.items() if key in Scenario.keys()}
        settings = Settings.model_validate(
            {key: value for key, value in values.items() if key in Settings.keys()}
        )
        axes = read_axes(values.get("sweep"), model)
        for swept in itertools.chain(*axes):
            if clash := set(swept.locations) & set(changed):
                raise BadKey(
                    clash.pop(),
                    f"is swept, so this value would be lost. Set '{'.'.join(swept.origin)}'"
                    " instead.",
                )
        points = expand(model, axes)
        settings.plots.check_axis([swept.key for swept in itertools.chain(*axes)])
        entrants = read_policies(values.get("policies", ["pfdpp", "psdpp"]))
    return Config(source, values, axes, points, entrants, settings)


def plot_options(
    given: dict[str, Any], overrides: Mapping[str, Any], swept: list[str], name: str
) -> PlotOptions:
    """The `plots` section alone, for redrawing results that are already there."""
    with Source(name, {}).blamed():
        values = {"plots": given}
        for key, value in overrides.items():
            if key.split(".")[0] != "plots":
                raise BadKey(
                    key,
                    "cannot change when redrawing. Set only keys under 'plots', or run the sweep"
                    " again.",
                )
            values = paths.with_value(values, tuple(key.split(".")), value)
        options = Settings.model_validate(values).plots
        options.check_axis(swept)
    return options
