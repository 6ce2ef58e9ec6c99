"""Build the policies that a config's `policies` section names, at each point of the sweep.

Policies and planners are annotated as `Any` here. Importing their classes would import JAX, which
is slow, before the config has been checked.
"""

import dataclasses
import os
import types
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from aoi_jax.config.axes import Axis, SweptKey
from aoi_jax.config.points import Point
from aoi_jax.config.schema.options import checked_options, recorded_options
from aoi_jax.config.schema.own_models import is_model_class
from aoi_jax.config.schema.values import BadKey, keyword, read_label, suggest
from aoi_jax.errors import InputError
from aoi_jax.policies import as_planner, built_in_class, built_in_names, policy_classes_in
from aoi_jax.storage import source_version
from aoi_jax.usercode import loading

UserClasses = Mapping[str, Any]  # the user's own `Policy` and `UserModel` classes, by name


class PolicyEntry(NamedTuple):
    """One item of the `policies` section."""

    label: str  # its name in the results
    instance: Any  # the `Policy`, with the options that are not swept
    written: dict[str, Any]  # its name, options and label, as the resolved config shows them

    @property
    def policy(self) -> Any:
        """The policy as a `Planner`."""
        return as_planner(self.instance)

    def with_options(self, options: Mapping[str, Any], config_file: str) -> Any:
        """Return the policy as a `Planner`, with some of its options replaced."""
        options = _with_file_located(options, config_file)
        checked = checked_options(type(self.instance), options, self.written["name"])
        return as_planner(_construct(lambda: dataclasses.replace(self.instance, **checked)))


def user_classes(files: Sequence[str]) -> UserClasses:
    """Import the files of `--policies`, and return the `Policy` and `UserModel` classes in them.

    The files must come from the command's arguments only, so that a config alone runs no code.
    """
    classes: dict[str, Any] = {}
    for file in files:
        module = loading.import_user_module(file)
        classes_in_file = policy_classes_in(module) | _model_classes_in(module)
        if not classes_in_file:
            raise InputError(
                f"--policies {file}: holds no policy and no model. Write for example"
                " 'class Mine(aoi_jax.Policy):' or 'class Mine(aoi_jax.UserModel):'."
            )
        for name, found in classes_in_file.items():
            if classes.setdefault(name, found) is not found:
                raise InputError(f"--policies {file}: another file has a {name} too. Rename one.")
    return classes


def _model_classes_in(module: types.ModuleType) -> dict[str, Any]:
    """Return a module's public `UserModel` classes by name, except those imported from aoi_jax."""
    return {
        name: member
        for name, member in vars(module).items()
        if is_model_class(member)
        and not source_version.is_built_in(member)
        and not name.startswith("_")
    }


def _construct(make_policy: Callable[[], Any]) -> Any:
    """Call a policy's constructor, and turn any error into a one-line `ValueError`."""
    try:
        return make_policy()
    except Exception as error:  # a user's class may check its fields in any way
        raise ValueError(
            f"cannot be made: {loading.one_line_summary(error)}. Fix its options."
        ) from None


def _with_file_located(options: Mapping[str, Any], config_file: str) -> dict[str, Any]:
    """Return a copy of the options. A `file` that is not found is looked for beside the config."""
    located = dict(options)
    file = options.get("file")
    if config_file and isinstance(file, str) and not os.path.exists(file):
        beside_config = Path(config_file).parent / file
        if os.path.exists(beside_config):
            located["file"] = str(beside_config)
    return located


def _loose_spelling(name: Any) -> str:
    return keyword(name).replace("_", "")


def _find_class(written_name: Any, classes: UserClasses) -> tuple[str, Any]:
    """Return the proper name and the class of the policy that a config names.

    The exact name of a user's class is tried first. Case and underscores are then ignored, and a
    built-in policy wins over a user's class with the same spelling.
    """
    by_spelling = {_loose_spelling(name): name for name in [*classes, *built_in_names()]}
    if str(written_name) in classes:
        return str(written_name), classes[str(written_name)]
    name = by_spelling.get(_loose_spelling(written_name))
    if name is None:
        advice = suggest(keyword(written_name), by_spelling.values())
        if not classes:
            advice += " For a class of your own, add --policies FILE."
        raise ValueError(f"{str(written_name)[:40]!r} is not a policy. {advice}")
    return name, classes.get(name) or built_in_class(name)


def _as_mapping(item: Any, config_file: str) -> dict[str, Any]:
    """Return an item of `policies`, in any of its forms, as `{name: ..., OPTION: ...}`."""
    if not isinstance(item, Mapping):
        return {"name": item}
    if "name" not in item and len(item) == 1:
        ((name, options),) = item.items()
        if isinstance(options, Mapping):  # the short form, as in `- learned: {steps: 10}`
            item = {"name": name, **options}
    if "name" not in item:
        raise BadKey("name", "is missing. Write for example {name: pfdpp, label: mine}.")
    return _with_file_located(item, config_file)


def _read_entry(item: Any, classes: UserClasses, config_file: str) -> PolicyEntry:
    options = _as_mapping(item, config_file)
    named = options.pop("name")  # a text, or from Python a `Policy` class or an instance of one
    label = options.pop("label", None)
    instance = None
    if not hasattr(named, "start_frame"):
        name, policy_class = _find_class(named, classes)
    else:
        if isinstance(named, type):
            policy_class = named
        else:
            instance = named
            policy_class = type(named)
        name = policy_class.__name__.lstrip("_")

    is_built_in = policy_class.__module__.startswith("aoi_jax.") and name in built_in_names()
    checked = checked_options(policy_class, options, name)
    if instance is None:
        policy = _construct(lambda: policy_class(**checked))
    elif checked:
        policy = _construct(lambda: dataclasses.replace(named, **checked))
    else:
        policy = instance

    label = read_label(name if label is None else label)
    written = {"name": name, **(options if is_built_in else recorded_options(policy))}
    # The name is set again, since a user's class may have a field that is called `name`.
    return PolicyEntry(label, policy, written | {"name": name, "label": label})


def read_policies(section: Any, classes: UserClasses, config_file: str) -> list[PolicyEntry]:
    """Check the `policies` section, and build each policy in it.

    Args:
        section: A list of items, a single item, or a text of names with commas between them.
        classes: The user's own classes, which the section may name.
        config_file: The config's path, or "" if it has none.
    """
    if isinstance(section, str):
        section = section.split(",")
    if section is None or section == []:
        raise BadKey("policies", "is empty. Name at least one, like [pfdpp, psdpp].")
    entries: list[PolicyEntry] = []
    for position, item in enumerate(section if isinstance(section, list) else [section]):
        try:
            entry = _read_entry(item, classes, config_file)
        except ValueError as error:
            raise BadKey(("policies", position, *getattr(error, "path", ())), str(error)) from None
        if any(entry.label.lower() == earlier.label.lower() for earlier in entries):
            raise BadKey(
                ("policies", position),
                f"'{entry.label}' is there twice. Remove one, or give it a 'label'.",
            )
        entries.append(entry)
    return entries


def _swept_options(axes: list[Axis], labels: list[str]) -> dict[str, dict[str, SweptKey]]:
    """Return the swept keys `policies.LABEL.OPTION`, by the label in lower case and the option."""
    by_label: dict[str, dict[str, SweptKey]] = {label.lower(): {} for label in labels}
    for axis in axes:
        for swept in axis:
            if swept.locations[0][0] != "policies":
                continue
            _, label, option = swept.locations[0]
            if label.lower() not in by_label:
                advice = f"{suggest(label, labels)} Or remove this axis."
                raise BadKey(swept.written_at, f"no policy has the label '{label}'. {advice}")
            by_label[label.lower()][option] = swept
    return by_label


def _planner_at_each_point(
    entry: PolicyEntry, swept_options: dict[str, SweptKey], points: list[Point], config_file: str
) -> list[Any]:
    """Points with the same options share one object, which later steps group by its identity."""
    planner_by_values: dict[tuple[Any, ...], Any] = {(): entry.policy}
    planners = []
    for point in points:
        options = {option: point.swept[swept.key] for option, swept in swept_options.items()}
        values = tuple(options.values())
        if values not in planner_by_values:
            try:
                planner_by_values[values] = entry.with_options(options, config_file)
            except ValueError as error:
                # An error that names no option is reported at the first one that is swept.
                option = getattr(error, "path", list(options))[0]
                raise BadKey(swept_options[option].written_at, str(error)) from None
        planners.append(planner_by_values[values])
    return planners


def planners_by_point(
    entries: list[PolicyEntry], axes: list[Axis], points: list[Point], config_file: str
) -> list[list[Any]]:
    """Return, for each entry, its `Planner` at each point, with the swept options filled in."""
    swept_options = _swept_options(axes, [entry.label for entry in entries])
    return [
        _planner_at_each_point(entry, swept_options[entry.label.lower()], points, config_file)
        for entry in entries
    ]
