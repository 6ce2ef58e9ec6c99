"""From a config to its rows, each with the key that it is stored under."""

from typing import NamedTuple

from aoi_jax import limits, policies
from aoi_jax.dp.grid import Grid
from aoi_jax.errors import InputError
from aoi_jax.model.system import Shape, System, build_system, frames_in, identity
from aoi_jax.policies._interface import Policy
from aoi_jax.simulation.fingerprint import Fingerprints
from aoi_jax.sweep.config import Config
from aoi_jax.sweep.memory import least_bytes, result_bytes
from aoi_jax.sweep.settings import Entrant
from aoi_jax.sweep.store import key_for
from aoi_jax.sweep.workers import host_memory
from aoi_jax.units import format_bytes, format_count


class Row(NamedTuple):
    key: str
    point: int
    label: str
    policy: Policy
    code: str  # of a user's policy, which is then already prepared; empty for a built-in one
    system: System
    frames: int
    seed: int
    replicas: int


def _fits(policy: Policy, shape: Shape, replicas: int, memory: int) -> bool:
    needs = policy._footprint(shape)
    return least_bytes(needs, shape, replicas) <= memory and (
        not needs.states or Grid.reachable(shape).within_limits
    )


def _require_room(
    config: Config, position: int, entrant: Entrant, shape: Shape, replicas: int, memory: int
) -> None:
    if _fits(entrant.policy, shape, replicas, memory):
        return
    needs = entrant.policy._footprint(shape)
    need = f"{format_bytes(least_bytes(needs, shape, replicas))} of memory"
    working = [
        name
        for name in policies._names()
        if _fits(policies._build(name, {}), shape, replicas, memory)
    ]
    if not needs.states or not working:
        message = (
            f"{replicas:,} replicas of this system need {need}, and the limit is"
            f" {format_bytes(memory)}."
        )
        raise config._source.error(
            ("replicas",),
            f"{message} Lower replicas, max_age or the number of users, or raise --memory.",
        )
    raise config._source.error(
        ("policies", position),
        f"{entrant.label} needs {format_count(needs.states)} states and {need}. The limits are"
        f" {format_bytes(memory)} (--memory), {limits.DP_USERS} users and {limits.STATES:,} states"
        f" times slots. Make the system smaller, or use a policy that fits: {', '.join(working)}.",
    )


def plan_rows(config: Config, memory: int) -> list[Row]:
    """A row for each point and policy, in the order of the summary. What cannot
    run is refused here."""
    systems, checked = [], set()
    for point in config._points:
        systems.append(system := build_system(point.scenario))
        if (system.shape, point.scenario.replicas) not in checked:
            checked.add((system.shape, point.scenario.replicas))
            for position, entrant in enumerate(config._entrants):
                _require_room(
                    config, position, entrant, system.shape, point.scenario.replicas, memory
                )
            if (size := result_bytes(config, [system.shape])) > host_memory():
                raise config._source.error(
                    ("sweep",),
                    f"its results need {format_bytes(size)}, more than this machine has. Split the"
                    " sweep.",
                )
    rows, fingerprints = [], Fingerprints()
    for number, (point, system) in enumerate(zip(config._points, systems, strict=True)):
        scenario, frames = point.scenario, frames_in(point.scenario.slots, system)
        for position, (label, policy, _) in enumerate(config._entrants):
            mixed = system.shape.aoi_users and system.shape.deadline_users
            if policy._uses_v and mixed and "V" not in scenario.model_fields_set:
                raise config._source.error(
                    ("V",),
                    f"is missing, and {label} needs it. Add for example 'V: 10', or sweep it.",
                )
            code = ""
            if type(policy).__module__.startswith("aoi_jax."):
                try:
                    what = policy._identity(system)
                except InputError as error:
                    raise config._source.error(("policies", position), str(error)) from None
            else:
                policy = policy.prepare(system)
                code, data = fingerprints.of(policy, system)
                what = code + data + identity(system)
            key = key_for("run", what, frames, scenario.seed, scenario.replicas)
            rows.append(
                Row(
                    key,
                    number,
                    label,
                    policy,
                    code,
                    system,
                    frames,
                    scenario.seed,
                    scenario.replicas,
                )
            )
    return rows
