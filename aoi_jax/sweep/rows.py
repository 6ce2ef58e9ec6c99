"""From a config to its rows, each with the key that it is stored under."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from aoi_jax.config.schema.values import BadKey
from aoi_jax.config.units import format_bytes, format_count
from aoi_jax.errors import InputError
from aoi_jax.model.building import build_system
from aoi_jax.model.identity import system_key
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System, frames_in
from aoi_jax.policies import built_in_names, built_in_policy
from aoi_jax.policies.base.action_table import check_size
from aoi_jax.policies.base.planner import Planner
from aoi_jax.simulation.own_policy.inspection import Inspector, needs_inspection
from aoi_jax.solvers.grid import DP_LIMITS, Grid, too_many_actions_note
from aoi_jax.storage.keys import key_for
from aoi_jax.sweep.execution.host import host_memory
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.loading import Sweep
from aoi_jax.sweep.memory import least_bytes, result_bytes

MOST_TRACES = 32


class Row(NamedTuple):
    """One policy at one point."""

    point: int
    label: str
    policy: Planner
    code: str  # tells the versions of a user's own policy apart; empty for a built-in one
    system: System
    what: tuple[Any, ...]  # all that decides its results, besides the four below
    frames: int
    seed: int
    replicas: int
    warmup: int = 0  # in frames
    key: str = ""

    def after(self, warmup: int) -> "Row":
        """The same row with a warm-up, and the key that it then has."""
        policy, *features = self.what
        run = self.frames, self.seed, self.replicas, features, [warmup] * bool(warmup)
        return self._replace(warmup=warmup, key=key_for("run", policy, *run))


def _built_in() -> dict[str, Planner]:
    return {name: built_in_policy(name, {}) for name in built_in_names()}


def _fits(policy: Planner, shape: Shape, replicas: int, workers: Workers) -> bool:
    if policy.footprint(shape, workers.on_gpu).states and not Grid.reachable(shape).within_limits:
        return False
    return least_bytes(policy, shape, replicas, workers.on_gpu) <= workers.job_memory


def check_features(sweep: Sweep, shape: Shape) -> None:
    for position, entry in enumerate(sweep.policies):
        if key := entry.policy.unsupported_feature(shape):
            others = ", ".join(
                name for name, own in _built_in().items() if not own.unsupported_feature(shape)
            )
            fault = f"{entry.label} does not take account of '{key}'."
            raise BadKey(("policies", position), f"{fault} Use one that does: {others}.")


def _distinct_policies(sweep: Sweep) -> Iterator[tuple[int, str, Planner]]:
    for position, (entry, planners) in enumerate(zip(sweep.policies, sweep.planners, strict=True)):
        yield from ((position, entry.label, own) for own in {id(n): n for n in planners}.values())


def check_room(sweep: Sweep, shape: Shape, replicas: int, workers: Workers) -> None:
    for position, label, policy in _distinct_policies(sweep):
        if _fits(policy, shape, replicas, workers):
            continue
        needs, limit = policy.footprint(shape, workers.on_gpu), format_bytes(workers.job_memory)
        need = f"{format_bytes(least_bytes(policy, shape, replicas, workers.on_gpu))} of memory"
        apply = {
            name: own for name, own in _built_in().items() if not own.unsupported_feature(shape)
        }
        others = [name for name, own in apply.items() if _fits(own, shape, replicas, workers)]
        if not needs.states or not others:
            fault = f"{replicas:,} replicas of this system need {need}, and the limit is {limit}."
            mend = "Lower replicas, max_age or the number of users, or raise --memory."
            raise BadKey("replicas", f"{fault} {mend}")
        raise BadKey(
            ("policies", position),
            f"{label} needs {format_count(needs.states)} states and {need}."
            f"{too_many_actions_note(Grid.reachable(shape))} The limits are {limit} (--memory),"
            f" {DP_LIMITS}. Make the system smaller, or use a policy that fits:"
            f" {', '.join(others)}.",
        )
    if (size := result_bytes(sweep, [shape])) > host_memory():
        fault = f"its results need {format_bytes(size)}, more than this machine has."
        raise BadKey("sweep", f"{fault} Split the sweep.")


def _row(sweep: Sweep, point: int, system: System, position: int, inspector: Inspector) -> Row:
    scenario, label = sweep.points[point].scenario, sweep.policies[position].label
    policy = sweep.planners[position][point]
    weighs = system.shape.aoi_users and system.shape.constraints
    if policy.needs_v and weighs and "V" not in scenario.model_fields_set:
        raise BadKey(
            "V", f"is missing, and {label} needs it. Add for example 'V: 10', or sweep it."
        )
    policy, code = inspector.inspect(policy, system) if needs_inspection(policy) else (policy, "")
    try:
        what = policy.identity(system)
    except InputError as error:
        raise BadKey(("policies", position), str(error)) from None
    if code:  # a subclass may depend on what its built-in parent ignores
        what += code + system_key(system)
    run = frames_in(scenario.slots, system), scenario.seed, scenario.replicas
    features = sorted(scenario.features().items())
    row = Row(point, label, policy, code, system, (what, *features), *run)
    return row.after(0 if scenario.warmup == "auto" else frames_in(scenario.warmup, system))


def plan_rows(sweep: Sweep, workers: Workers, inspector: Inspector | None = None) -> list[Row]:
    """A row for each point and policy, in the summary's order. What cannot run is refused here."""
    systems, checked, inspector = [], set(), inspector or Inspector()
    with sweep.origin.blamed():
        for _, scenario in sweep.points:
            systems.append(system := build_system(scenario))
            if (size := (system.shape, scenario.replicas)) not in checked:
                checked.add(size)
                check_features(sweep, system.shape)
                check_room(sweep, *size, workers)
        if sweep.settings.plots.traces and len(systems) * len(sweep.policies) > MOST_TRACES:
            fault = f"'trace' is for up to {MOST_TRACES} rows. Sweep less, or remove it."
            raise BadKey(("plots", "figures"), fault)
        if sweep.settings.decisions:
            if len(systems) > 1:
                raise BadKey(
                    "decisions", "needs a config with one point. Remove the sweep, or this key."
                )
            check_size(systems[0].shape, "decisions")
        return [
            _row(sweep, point, system, position, inspector)
            for point, system in enumerate(systems)
            for position in range(len(sweep.policies))
        ]
