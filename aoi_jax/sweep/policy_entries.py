"""The `policies` section."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from aoi_jax.config.schema.options import checked_options, option_names, recorded_options
from aoi_jax.config.schema.values import BadKey, keyword, read_label, suggest
from aoi_jax.errors import InputError
from aoi_jax.policies import as_planner, built_in_class, built_in_names, classes_in
from aoi_jax.policies.base import user_code

Classes = Mapping[str, Any]  # the user's own, by name


class PolicyEntry(NamedTuple):
    label: str
    given: Any  # a Policy; naming the type would import JAX before the config is checked
    written: dict[str, Any]  # for the resolved config

    @property
    def policy(self) -> Any:
        return as_planner(self.given)

    def with_options(self, options: Mapping[str, Any], file: str) -> Any:
        """As a `Planner`. `file` is the config's."""
        checked = checked_options(type(self.given), _beside(options, file), self.written["name"])
        changed = _made(lambda: dataclasses.replace(self.given, **checked))
        return as_planner(changed)


def user_classes(files: Sequence[str]) -> Classes:
    """Only the command's arguments lead here, so a config alone runs no code."""
    classes: dict[str, Any] = {}
    for file in files:
        if not (found := classes_in(user_code.import_user_module(file))):
            mend = "Write for example 'class Mine(aoi_jax.Policy):'."
            raise InputError(f"--policies {file}: holds no policy. {mend}")
        for name, own in found.items():
            if classes.setdefault(name, own) is not own:
                raise InputError(f"--policies {file}: another file has a {name} too. Rename one.")
    return classes


def _made(construct: Any) -> Any:
    try:
        return construct()
    except Exception as error:  # a user's class may check its fields in any way
        raise ValueError(
            f"cannot be made: {user_code.one_line_summary(error)}. Mend its options."
        ) from None


def _beside(options: Mapping[str, Any], config_file: str) -> dict[str, Any]:
    """A relative `file` that is not in the working directory may lie beside the config."""
    if config_file and isinstance(file := options.get("file"), str) and not os.path.exists(file):
        there = Path(config_file).parent / file
        return {**options, "file": str(there) if os.path.exists(there) else file}
    return dict(options)


def _named(name: Any, classes: Classes) -> tuple[str, Any]:
    """A class's exact name comes first, then the built-in ones, and then any spelling."""
    spelt = {keyword(own).replace("_", ""): own for own in [*classes, *built_in_names()]}
    found = str(name) if str(name) in classes else spelt.get(keyword(name).replace("_", ""))
    if found is None:
        mend = suggest(keyword(name), spelt.values())
        mend += " For a class of your own, add --policies FILE." * (not classes)
        raise ValueError(f"{str(name)[:40]!r} is not a policy. {mend}")
    return found, classes.get(found) or built_in_class(found)


def _entry(given: Any, classes: Classes, has_v: bool, file: str) -> PolicyEntry:
    if isinstance(given, Mapping) and "name" not in given and len(given) == 1:
        ((name, options),) = given.items()
        if isinstance(options, Mapping):  # `- learned: {steps: 10}`
            given = {"name": name, **options}
    options = _beside(given, file) if isinstance(given, Mapping) else {"name": given}
    if "name" not in options:
        raise BadKey("name", "is missing. Write for example {name: pfdpp, label: mine}.")
    source, label = options.pop("name"), options.pop("label", None)
    if hasattr(source, "start_frame"):
        policy_class = source if isinstance(source, type) else type(source)
        name = policy_class.__name__.lstrip("_")
    else:
        name, policy_class = _named(source, classes)
    built_in = policy_class.__module__.startswith("aoi_jax.") and name in built_in_names()
    if built_in and not has_v and "V" in option_names(policy_class):
        options.setdefault("V", "auto")
    checked = checked_options(policy_class, options, name)
    if isinstance(source, type) or not hasattr(source, "start_frame"):
        policy = _made(lambda: policy_class(**checked))
    else:
        policy = _made(lambda: dataclasses.replace(source, **checked)) if checked else source
    label = read_label(name if label is None else label)
    written = {"name": name, **(options if built_in else recorded_options(policy))}
    return PolicyEntry(label, policy, written | {"name": name, "label": label})


def read_policies(given: Any, classes: Classes, has_v: bool, file: str) -> list[PolicyEntry]:
    if isinstance(given, str):
        given = given.split(",")
    if given is None or given == []:
        raise BadKey("policies", "is empty. Name at least one, like [pfdpp, psdpp].")
    entries: list[PolicyEntry] = []
    for position, item in enumerate(given if isinstance(given, list) else [given]):
        try:
            entry = _entry(item, classes, has_v, file)
        except ValueError as error:
            raise BadKey(("policies", position, *getattr(error, "path", ())), str(error)) from None
        if any(entry.label.lower() == other.label.lower() for other in entries):
            mend = "Remove one, or give it a 'label'."
            raise BadKey(("policies", position), f"'{entry.label}' is there twice. {mend}")
        entries.append(entry)
    return entries
