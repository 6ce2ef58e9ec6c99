"""The keys of a config that are not part of the model: what to run, and what to report."""

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import BeforeValidator, Field

from aoi_jax import policies
from aoi_jax.model.fields import BadKey, Probability, Section, keyword, read_name, suggest
from aoi_jax.report.options import MetricOptions, PlotOptions


class Settings(Section):
    optimum: bool = False
    frontier: bool = False
    decisions: bool = False
    unmet_tolerance: Annotated[Probability, Field(lt=1)] = 0.005
    metrics: Annotated[MetricOptions, BeforeValidator(lambda given: given or {})] = MetricOptions()
    plots: Annotated[PlotOptions, BeforeValidator(lambda given: given or {})] = PlotOptions()


class Entrant(NamedTuple):
    """A policy in a sweep."""

    label: str
    policy: Any  # a Policy; naming the type would import JAX before the config is checked
    written: dict[str, Any]  # for the resolved config


def _entrant(given: Any) -> Entrant:
    if isinstance(given, Mapping) and "name" not in given and len(given) == 1:
        ((name, options),) = given.items()
        if isinstance(options, Mapping):  # `- learned: {steps: 10}`
            given = {"name": name, **options}
    options = dict(given) if isinstance(given, Mapping) else {"name": given}
    if "name" not in options:
        raise BadKey("name", "is missing. Write for example {name: pfdpp, label: mine}.")
    name, label = options.pop("name"), options.pop("label", None)
    if hasattr(name, "start_frame"):
        if isinstance(name, type) or options:
            raise ValueError(
                "must be a policy object that holds its own options. Write MyPolicy()."
            )
        built_in = type(name).__module__.startswith("aoi_jax.")
        default = (
            type(name).__module__.rpartition(".")[2]
            if built_in
            else type(name).__name__.lstrip("_")
        )
        policy, written = name, {"name": default if built_in else type(name).__qualname__}
    else:
        known = {candidate.replace("_", ""): candidate for candidate in policies._names()}
        default = known.get(keyword(name).replace("_", ""), "")
        if not default:
            raise ValueError(
                f"{str(name)[:40]!r} is not a policy. {suggest(keyword(name), known.values())}"
            )
        policy, written = policies._build(default, options), {"name": default, **options}
    label = read_name(default if label is None else label)
    return Entrant(label, policy, {**written, "label": label})


def read_policies(given: Any) -> list[Entrant]:
    if isinstance(given, str):
        given = given.split(",")
    if given is None or given == []:
        raise BadKey("policies", "is empty. Name at least one, like [pfdpp, psdpp].")
    entrants: list[Entrant] = []
    for position, item in enumerate(given if isinstance(given, list) else [given]):
        try:
            entrant = _entrant(item)
        except ValueError as error:
            raise BadKey(("policies", position, *getattr(error, "path", ())), str(error)) from None
        if any(entrant.label.lower() == other.label.lower() for other in entrants):
            raise BadKey(
                ("policies", position),
                f"'{entrant.label}' is there twice. Remove one, or give it a 'label'.",
            )
        entrants.append(entrant)
    return entrants
