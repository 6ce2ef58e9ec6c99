"""Watch one replica, slot by slot."""

import json
from typing import Any

import numpy as np
import xarray as xr

from aoi_jax.api.arguments import one_policy, ready, whole_number
from aoi_jax.api.running import run
from aoi_jax.compiler.runtime import default_options
from aoi_jax.config import limits
from aoi_jax.model.system import frames_in
from aoi_jax.simulation.slot_log import follow
from aoi_jax.solvers.labelling import FORMAT_VERSION
from aoi_jax.sweep.execution.devices import local_workers
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import Config, ConfigLike, read_sweep
from aoi_jax.sweep.rows import check_room

_MOST_ENTRIES = 50_000_000


@default_options()
def trace(
    config: ConfigLike, policy: Any, *, slots: int = 100, replica: int = 0, V: float | None = None
) -> xr.Dataset:
    """Follow one replica of a policy: the very path that `run` averages, after any warm-up.

    Args:
        config: One system. It may sweep V, and nothing else of the model.
        policy: Anything that `policies` can hold.
        slots: How many to give.
        replica: Its number, from 0.
        V: The weight of AoI. By default, the config's.

    Returns:
        By `time`: `age`, `queue`, `backlog` and the `channel` that is seen at the slot's start,
        who is `picked`, and who has something `delivered`. `aoi_jax.plot` draws it.

    Raises:
        InputError: If the config, the policy or an argument cannot be used.

    >>> path = trace("fig2", "psdpp", slots=6, V=5)
    >>> path["age"].sel(aoi_user="sensor").values.tolist()
    [1, 1, 1, 2, 3, 4]
    """
    sweep, scenario, system = one_policy(config, policy, V)
    shape, split = system.shape, system.shape.deadline_users
    slots = whole_number("slots", slots, 1, _MOST_ENTRIES // shape.users)
    replica = whole_number("replica", replica, 0, limits.REPLICAS - 1)
    with sweep.origin.blamed():
        check_room(sweep, shape, 1, local_workers(Machine(devices=1))[0])
    planner, warmup = ready(sweep, system), scenario.warmup
    if "V" in scenario.model_fields_set:
        sweep = read_sweep(Config(sweep), {"V": float(system.V)})
    if warmup == "auto":
        alone = read_sweep(Config(sweep), {"optimum": False, "frontier": False, "decisions": False})
        warmup = int(run(Config(alone))["warmup_slots"].values.flat[0])
    path = follow(planner, system, scenario.seed, replica, frames_in(warmup, system), slots)

    variables = {"age": (("time", "aoi_user"), path["age"])}
    variables["queue"] = ("time", "deadline_user"), path["queue"]
    variables["backlog"] = ("time", "deadline_user"), path["backlogs"][:, :split]
    variables |= {
        name: (("time", "user"), path[name]) for name in ("channel", "picked", "delivered")
    }
    coords: dict[str, Any] = {name: ("time", path[name]) for name in ("frame", "slot")}
    coords |= {f"{kind}_user": np.array(scenario.names(kind), str) for kind in ("aoi", "deadline")}
    coords |= {"time": np.arange(slots), "user": scenario.user_order()}
    if "arrival" in shape.features:
        variables["waited"] = ("time", "aoi_user"), path["waited"]
    if further := system.constraint_names(scenario.user_order())[split:]:
        coords["constraint"] = [".".join(own) for own in further]
        variables["usage_backlog"] = ("time", "constraint"), path["backlogs"][:, split:]
    described = {"config": json.dumps(sweep.resolved(), default=str), "swept": "[]"}
    described["ignore_v"] = json.dumps([sweep.policies[0].label] * ("V" in planner.ignores))
    coords["policy"] = sweep.policies[0].label
    return xr.Dataset(variables, coords, {"format_version": FORMAT_VERSION, **described})
