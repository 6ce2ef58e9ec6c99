"""Check the arguments of the functions that take one system."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.values import read_whole_number
from aoi_jax.config.units import format_bytes, format_count
from aoi_jax.errors import InputError, SweepWarning
from aoi_jax.model.building import build_system
from aoi_jax.model.system import System, with_values
from aoi_jax.policies.base.planner import Planner
from aoi_jax.simulation.own_policy.inspection import Inspector, needs_inspection
from aoi_jax.solvers.grid import DP_LIMITS, Grid, too_many_actions_note
from aoi_jax.sweep.execution.devices import local_workers
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import Config, ConfigLike, Sweep, read_sweep
from aoi_jax.sweep.rows import check_features

Numbers = float | Sequence[float] | np.ndarray


def one_system(sweep: Sweep, uses_policy: bool = False) -> tuple[Scenario, System]:
    free = "V", "slots", "replicas", "seed", "warmup", *["policies"] * (not uses_policy)
    for key, values, *_ in (swept for axis in sweep.axes for swept in axis):
        if len(values) > 1 and key.split(".")[0] not in free:
            mend = f"Choose a value: load_config(config, {{'{key}': {values[0]!r}}})."
            raise sweep.origin.error(("sweep", key), f"this function takes one system. {mend}")
    return sweep.points[0].scenario, build_system(sweep.points[0].scenario)


def one_policy(config: ConfigLike, policy: Any, V: float | None) -> tuple[Sweep, Scenario, System]:
    """The config with this policy alone, and at this V."""
    sweep = read_sweep(config, {"policies": [policy]})
    if V is not None and "V" not in sweep.points[0].scenario.model_fields_set:
        sweep = read_sweep(Config(sweep), {"V": float(_numbers("V", V, 0))})
    scenario, system = one_system(sweep, uses_policy=True)
    with sweep.origin.blamed():
        check_features(sweep, system.shape)
    if sweep.planners[0][0].needs_v or V is not None:
        system = with_values(system, V=chosen_v(sweep, system, V, 0))
    return sweep, scenario, system


def ready(sweep: Sweep, system: System) -> Planner:
    """The only policy, checked if it is the user's own, and trained if it needs that."""
    planner, inspector = sweep.planners[0][0], Inspector()
    if needs_inspection(planner):
        planner, _ = inspector.inspect(planner, system)
    if (training := planner.training(system, sweep.points[0].scenario.seed)) is not None:
        planner, _ = training.finish(training.run(lambda share: None))
    for warning in inspector.warning_messages:
        warnings.warn(warning, SweepWarning, stacklevel=3)
    return planner


def whole_number(name: str, given: Any, least: int, most: int) -> int:
    with contextlib.suppress(ValueError):
        if least <= (number := read_whole_number(given)) <= most:
            return number
    mend = f"Use a whole number from {least} to {most:,}."
    raise InputError(f"{name}: {str(given)[:40]} is out of range. {mend}")


def _numbers(name: str, given: Any, most_dims: int) -> np.ndarray:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > most_dims or not values.size or not ((values >= 0) & (values < 1e100)).all():
        mend = "Give a finite number of at least 0" + ", or a list of them" * most_dims
        raise InputError(f"{name}: {str(given)[:40]} cannot be used. {mend}.")
    return values


def chosen_v(sweep: Sweep, system: System, V: Numbers | None, most_dims: int) -> np.ndarray:
    if V is not None:
        return _numbers("V", V, most_dims)
    values = list(dict.fromkeys(point.scenario.V for point in sweep.points))
    needed = system.shape.aoi_users and system.shape.constraints
    given = "V" in sweep.points[0].scenario.model_fields_set
    if (len(values) > 1 and not most_dims) or (needed and not given):
        raise sweep.origin.error("V", "needs one value here. Pass V=..., or set it in the config.")
    return np.array(values if len(values) > 1 else values[0])


def backlogs_by_axis(
    scenario: Scenario, system: System, Z: Any, most_dims: int
) -> dict[str, np.ndarray]:
    """Each virtual queue's values, by the name of the axis that they would have."""
    named = system.constraint_names(scenario.user_order())
    names = [user if column == "throughput" else f"{column}.{user}" for column, user in named]
    if len(names) == 1 and Z is not None and not isinstance(Z, Mapping):
        return {"Z": _numbers("Z", Z, most_dims)}
    if not isinstance(given := {} if Z is None else Z, Mapping) or set(given) != set(names):
        raise InputError(f"Z: give each virtual queue, like Z={dict.fromkeys(names, 10)}.")
    return {f"Z.{name}": _numbers(f"Z.{name}", given[name], most_dims) for name in names}


def require_room(sweep: Sweep, grid: Grid, needed: int) -> None:
    available = local_workers(Machine(devices=1))[0].memory
    if needed > available or not grid.within_limits:
        raise sweep.origin.error(
            "users",
            f"this needs {format_count(grid.states)} states and {format_bytes(needed)} of memory."
            f"{too_many_actions_note(grid)} The limits are {format_bytes(available)}, {DP_LIMITS}."
            " Lower max_age, packets or the user count.",
        )
