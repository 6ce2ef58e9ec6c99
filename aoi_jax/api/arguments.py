"""Check the arguments of the functions that take one system."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from aoi_jax import limits
from aoi_jax.dp.grid import Grid
from aoi_jax.errors import InputError
from aoi_jax.model.scenario import Scenario
from aoi_jax.model.system import System, build_system
from aoi_jax.sweep.config import Config
from aoi_jax.sweep.workers import local_workers
from aoi_jax.units import format_bytes, format_count

Numbers = float | Sequence[float] | np.ndarray


def one_system(config: Config) -> tuple[Scenario, System]:
    for key, values in ((swept.key, swept.values) for axis in config._axes for swept in axis):
        if len(values) > 1 and key not in ("V", "slots", "replicas", "seed"):
            raise config._source.error(
                ("sweep", key),
                f"this function takes one system. Choose a value: load_config(config, {{'{key}':"
                f" {values[0]}}}).",
            )
    return config._points[0].scenario, build_system(config._points[0].scenario)


def _numbers(name: str, given: Any, most_dims: int) -> Float[np.ndarray, "..."]:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > most_dims or not values.size or not ((values >= 0) & (values < 1e100)).all():
        raise InputError(
            f"{name}: {str(given)[:40]} cannot be used. Give a finite number of at least"
            f" 0{', or a list of them' * most_dims}."
        )
    return values


def chosen_v(config: Config, V: Numbers | None, most_dims: int) -> Float[np.ndarray, "..."]:
    if V is not None:
        return _numbers("V", V, most_dims)
    values = list(dict.fromkeys(point.scenario.V for point in config._points))
    scenario = config._points[0].scenario
    needed = scenario.names("aoi") and scenario.names("deadline")
    if (len(values) > 1 and not most_dims) or (needed and "V" not in scenario.model_fields_set):
        raise config._source.error(
            ("V",), "needs one value here. Pass V=..., or set it in the config."
        )
    return np.array(values if len(values) > 1 else values[0])


def backlogs_by_axis(
    scenario: Scenario, Z: Numbers | Mapping[str, Numbers] | None, most_dims: int
) -> dict[str, Float[np.ndarray, "..."]]:
    """By the name of the axis that each would have."""
    names = scenario.names("deadline")
    if len(names) == 1 and Z is not None and not isinstance(Z, Mapping):
        return {"Z": _numbers("Z", Z, most_dims)}
    if not isinstance(given := {} if Z is None else Z, Mapping) or set(given) != set(names):
        raise InputError(
            f"Z: give each deadline user's virtual queue, like Z={dict.fromkeys(names, 10)}."
        )
    return {f"Z.{name}": _numbers(f"Z.{name}", given[name], most_dims) for name in names}


def require_room(config: Config, grid: Grid, needed: int) -> None:
    available = local_workers(1, None, None).memory
    if needed > available or not grid.within_limits:
        raise config._source.error(
            ("users",),
            f"this needs {format_count(grid.states)} states and {format_bytes(needed)} of memory."
            f" The limits are {format_bytes(available)}, {limits.DP_USERS} users and"
            f" {limits.STATES:,} states times slots. Lower max_age, packets or the number of"
            " users.",
        )
