"""Questions about one system: its frame policy, its optimum, its bounds."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from aoi_jax import limits
from aoi_jax.dp import labels
from aoi_jax.dp.backup import Prices
from aoi_jax.dp.bounds import Theorem2, theorem2_bounds
from aoi_jax.dp.feasibility import capacity_alone, headroom
from aoi_jax.dp.frame import solve_frames
from aoi_jax.dp.frontier import POINTS, trace_frontier
from aoi_jax.dp.grid import Grid
from aoi_jax.dp.mixing import mix
from aoi_jax.dp.optimum import Solution, cost_per_aoi, optimum_bytes, solution_at_targets
from aoi_jax.errors import InputError
from aoi_jax.model.scenario import Scenario
from aoi_jax.model.system import System, build_system, with_values
from aoi_jax.policies._action_table import MOST_CELLS, tabulate
from aoi_jax.runtime import with_float64
from aoi_jax.sweep.config import Config, ConfigLike, load_config
from aoi_jax.sweep.progress import Reporter
from aoi_jax.sweep.workers import local_workers
from aoi_jax.units import format_bytes, format_count

Numbers = float | Sequence[float] | np.ndarray


def _one_system(config: Config) -> tuple[Scenario, System]:
    for key, values in ((swept.key, swept.values) for axis in config._axes for swept in axis):
        if len(values) > 1 and key not in ("V", "slots", "replicas", "seed"):
            raise config._source.error(
                ("sweep", key),
                f"this function takes one system. Choose a value: load_config(config, {{'{key}': {values[0]}}}).",
            )
    return config._points[0].scenario, build_system(config._points[0].scenario)


def _numbers(name: str, given: Any, most_dims: int) -> Float[np.ndarray, "..."]:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > most_dims or not values.size or not ((values >= 0) & (values < 1e100)).all():
        raise InputError(
            f"{name}: {str(given)[:40]} cannot be used. Give a finite number of at least 0{', or a list of them' * most_dims}."
        )
    return values


def _chosen_v(config: Config, V: Numbers | None, most_dims: int) -> Float[np.ndarray, "..."]:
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


def _backlogs(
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


def _require_room(config: Config, grid: Grid, needed: int) -> None:
    available = local_workers(1, None, None).memory
    if needed > available or not grid.within_limits:
        raise config._source.error(
            ("users",),
            f"this needs {format_count(grid.states)} states and {format_bytes(needed)} of memory. The limits are "
            f"{format_bytes(available)}, {limits.DP_USERS} users and {limits.STATES:,} states times slots. "
            "Lower max_age, packets or the number of users.",
        )


@with_float64
def solve_frame(
    config: ConfigLike,
    *,
    Z: Numbers | Mapping[str, Numbers] | None = None,
    V: Numbers | None = None,
) -> xr.Dataset:
    """Backward DP over one frame: the least `E[sum_t V sum_i w_i A_i(t+1) - sum_j Z_j d_j(t)]`.

    Returns `value` and `pick` (a user's name) by slot and state. Each list among `V` and `Z` adds an
    axis, and all are solved in one batch. With several deadline users, `Z` maps their names to values.

    >>> frame = solve_frame("fig2", V=5, Z=33)
    >>> start = {"slot": 0, "age.sensor": 1, "queue.video": 15, "channel.sensor": "good", "channel.video": "good"}
    >>> round(float(frame["value"].sel(start)), 4)
    -163.659
    """
    config = load_config(config)
    scenario, system = _one_system(config)
    grid, prices = (
        Grid.full(system.shape),
        {"V": _chosen_v(config, V, 1), **_backlogs(scenario, Z, 1)},
    )
    axes = {name: np.atleast_1d(values) for name, values in prices.items()}
    sizes = tuple(map(len, axes.values()))
    _require_room(
        config,
        grid,
        math.prod(sizes) * grid.states * (26 * grid.shape.frame_length + 8 * grid.shape.users + 24),
    )
    batch = np.stack(np.meshgrid(*axes.values(), indexing="ij")).reshape(len(axes), -1)
    solved = solve_frames(grid, system, Prices(batch[0], batch[1:]), np.zeros(()), True)
    values, picks = (
        np.moveaxis(np.asarray(array), -1, 1).reshape(-1, *sizes, *grid.sizes) for array in solved
    )
    arrays = {"value": values, "pick": labels.user_names(scenario, picks)}
    frame = xr.Dataset(
        {name: labels.labelled(scenario, grid, array, **axes) for name, array in arrays.items()}
    )
    return frame.squeeze([name for name, values in prices.items() if not values.ndim])


def _solvable(config: Config) -> tuple[Scenario, System]:
    scenario, system = _one_system(config)
    if not system.shape.aoi_users:
        raise config._source.error(
            ("users",), "there is no AoI to minimise. Add a user with 'kind: aoi'."
        )
    _require_room(config, Grid.reachable(system.shape), optimum_bytes(system.shape))
    return scenario, system


def _feasible_solution(config: Config, scenario: Scenario, system: System) -> Solution:
    if (room := headroom(system, force_exact=True)).infeasible:
        most = ", ".join(
            f"{name} {target * room.upper:.8g}"
            for name, target in zip(scenario.names("deadline"), system.target, strict=True)
        )
        raise config._source.error(
            ("users",), f"the targets are infeasible. Lower them to at most: {most}."
        )
    return solution_at_targets(system)


def _describe(scenario: Scenario, system: System, solution: Solution) -> xr.Dataset:
    return xr.Dataset(
        {
            "aoi": solution.upper,
            "aoi_lower": solution.lower,
            "aoi_upper": solution.upper,
            "throughput": ("deadline_user", solution.targets),
            "price": ("deadline_user", solution.cut.prices / cost_per_aoi(system)),
            "backlog_per_v": ("deadline_user", solution.cut.prices),
        },
        {"deadline_user": np.array(scenario.names("deadline"), str)},
        {"format_version": labels.FORMAT_VERSION},
    )


def optimum(config: ConfigLike) -> xr.Dataset:
    """The least long-run `aoi` that meets the targets, between bounds within 1e-5 of each other.

    Also gives each target's `price`, and `policy`: the probability of each pick by slot and state.
    Raises `InputError` for infeasible targets, and `RunError` if the bounds do not meet.

    >>> round(float(optimum("fig2")["aoi"]), 4)
    2.5176
    """
    config = load_config(config)
    scenario, system = _solvable(config)
    grid, full = Grid.reachable(system.shape), Grid.full(system.shape)
    _require_room(config, full, 16 * full.states * system.shape.frame_length * system.shape.users)
    solution = _feasible_solution(config, scenario, system)
    mixture = mix(system, solution)
    policy = labels.labelled(
        scenario, grid, labels.on_full_grid(grid, mixture.probabilities), user=scenario.pick_order()
    )
    return _describe(scenario, system, solution).assign(
        policy=policy, policy_is_stationary=mixture.settles
    )


def frontier(config: ConfigLike, *, points: int = POINTS) -> xr.Dataset:
    """The optimum as all targets grow in proportion, from zero to the edge of the feasible region."""
    config = load_config(config)
    scenario, system = _solvable(config)
    if not system.shape.deadline_users:
        raise config._source.error(
            ("users",), "there is no throughput to trade. Add a user with 'kind: deadline'."
        )
    if not isinstance(points, int) or not 2 <= points <= limits.POINTS:
        raise InputError(
            f"points: {points} is out of range. Use a whole number from 2 to {limits.POINTS:,}."
        )
    return xr.concat(
        [_describe(scenario, system, solution) for solution in trace_frontier(system, points)],
        "frontier",
    )


def theorem2(config: ConfigLike, *, V: float | None = None) -> Theorem2:
    """The paper's bounds on pfDPP: `aoi <= optimum + B / (V T)` and `Z <= (B + V T optimum) / (slack T)`.

    `B = (T (q/T)^2 + T (T - 1)) / 2`, and `slack` is the largest feasible target less q, per slot.
    """
    config = load_config(config)
    scenario, system = _solvable(config)
    if system.shape.deadline_users != 1 or system.shape.random_length:
        raise config._source.error(
            ("users",),
            "Theorem 2 does not cover this system. Use one deadline user and a fixed frame_length.",
        )
    system = with_values(system, V=_chosen_v(config, V, 0))
    return theorem2_bounds(
        system, _feasible_solution(config, scenario, system).upper, float(capacity_alone(system)[0])
    )


def action_table(
    config: ConfigLike,
    policy: Any = "pfdpp",
    *,
    Z: float | Mapping[str, float] | None = None,
    V: float | None = None,
) -> xr.DataArray:
    """The name of the user that a policy picks, by slot and state, with the virtual queues held at `Z`.

    `policy` is anything that `policies` can hold. A randomized one shows its median pick.
    """
    config = load_config(config, {"policies": [policy]})
    scenario, system = _one_system(config)
    policy, grid = config._entrants[0].policy, Grid.full(system.shape)
    if (cells := grid.states * system.shape.frame_length) > MOST_CELLS:
        raise config._source.error(
            ("users",),
            f"the table would have {format_count(cells)} entries, and the limit is {MOST_CELLS:,}. Make the system smaller.",
        )
    if policy._uses_v or V is not None:
        system = with_values(system, V=_chosen_v(config, V, 0))
    backlogs = _backlogs(scenario, Z, 0)
    if (training := policy._training(system, scenario.seed)) is not None:
        policy, _ = training.finish(training.run(lambda share: None))
    table = tabulate(scenario, system, policy.prepare(system), np.array(list(backlogs.values())))
    return table.assign_coords(V=system.V, **backlogs)


def train(
    config: ConfigLike, path: str | os.PathLike[str], *, progress: bool = False, **options: Any
) -> None:
    """Train the `learned` policy on a system, and save it for `{name: learned, file: path}`."""
    config = load_config(config, {"policies": [{"name": "learned", **options}]})
    scenario, system = _one_system(config)
    training = config._entrants[0].policy._training(system, scenario.seed)
    if (
        training is None
        or os.path.lexists(path)
        or not os.access(os.path.dirname(path) or ".", os.W_OK)
    ):
        raise InputError(
            f"{path}: cannot be created. Give a new file in a folder that you can write to, and no 'file' option."
        )
    with Reporter(progress).stage("Training") as show:
        _, content = training.finish(training.run(show))
    with open(path, "xb") as file:
        file.write(content)
