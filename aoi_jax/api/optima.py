"""The best that any policy can do on one system."""

import numpy as np
import xarray as xr

from aoi_jax import limits
from aoi_jax.api.arguments import chosen_v, one_system, require_room
from aoi_jax.dp import labels
from aoi_jax.dp.bounds import Theorem2, theorem2_bounds
from aoi_jax.dp.feasibility import capacity_alone, headroom
from aoi_jax.dp.frontier import POINTS, trace_frontier
from aoi_jax.dp.grid import Grid
from aoi_jax.dp.mixing import mix
from aoi_jax.dp.optimum import Solution, cost_per_aoi, optimum_bytes, solution_at_targets
from aoi_jax.errors import InputError
from aoi_jax.model.scenario import Scenario
from aoi_jax.model.system import System, with_values
from aoi_jax.sweep.config import Config, ConfigLike, load_config


def _solvable(config: Config) -> tuple[Scenario, System]:
    scenario, system = one_system(config)
    if not system.shape.aoi_users:
        raise config._source.error(
            ("users",), "there is no AoI to minimise. Add a user with 'kind: aoi'."
        )
    require_room(config, Grid.reachable(system.shape), optimum_bytes(system.shape))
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
    require_room(config, full, 16 * full.states * system.shape.frame_length * system.shape.users)
    solution = _feasible_solution(config, scenario, system)
    mixture = mix(system, solution)
    policy = labels.labelled(
        scenario, grid, labels.on_full_grid(grid, mixture.probabilities), user=scenario.pick_order()
    )
    return _describe(scenario, system, solution).assign(
        policy=policy, policy_is_stationary=mixture.settles
    )


def frontier(config: ConfigLike, *, points: int = POINTS) -> xr.Dataset:
    """The optimum as all targets grow in proportion, from zero to the edge of the
    feasible region."""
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
    """The paper's bounds on pfDPP, with the constants that they use.

    `aoi <= optimum + B / (V T)` and `Z <= (B + V T optimum) / (slack T)`, where
    `B = (T (q/T)^2 + T (T - 1)) / 2`, and `slack` is the largest feasible target less q, per slot.
    """
    config = load_config(config)
    scenario, system = _solvable(config)
    if system.shape.deadline_users != 1 or system.shape.random_length:
        raise config._source.error(
            ("users",),
            "Theorem 2 does not cover this system. Use one deadline user and a fixed frame_length.",
        )
    system = with_values(system, V=chosen_v(config, V, 0))
    return theorem2_bounds(
        system, _feasible_solution(config, scenario, system).upper, float(capacity_alone(system)[0])
    )
