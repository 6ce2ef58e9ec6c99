"""The best that any policy can do on one system."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from aoi_jax.api.arguments import chosen_v, one_system, require_room, whole_number
from aoi_jax.compiler.runtime import default_options
from aoi_jax.config import limits
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.errors import RunError, SweepWarning
from aoi_jax.model.action_space import action_matrix
from aoi_jax.model.system import System, frame_cost_per_aoi, with_values
from aoi_jax.solvers.feasibility.verdict import headroom
from aoi_jax.solvers.feasibility.workload import capacity_alone
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.labelling import FORMAT_VERSION, labelled, on_full_grid, set_names
from aoi_jax.solvers.optimum.constrained import Solution, optimum_bytes, solution
from aoi_jax.solvers.optimum.frontier import POINTS, failures, trace_frontier
from aoi_jax.solvers.optimum.mixing import mix
from aoi_jax.solvers.optimum.theorem2 import Theorem2, theorem2_bounds
from aoi_jax.sweep.loading import ConfigLike, Sweep, read_sweep


def _solvable(sweep: Sweep) -> tuple[Scenario, System]:
    scenario, system = one_system(sweep)
    if not system.shape.aoi_users:
        raise sweep.origin.error(
            "users", "there is no AoI to minimise. Add a user with 'kind: aoi'."
        )
    require_room(sweep, Grid.reachable(system.shape), optimum_bytes(system.shape))
    return scenario, system


def _feasible_solution(sweep: Sweep, scenario: Scenario, system: System) -> Solution:
    if (room := headroom(system, force_exact=True)).infeasible:
        names, most = scenario.user_order(), system.bounds * room.upper
        targets = [(n, own) for n, own in enumerate(system.shape.constraints) if own.at_least]
        listed = ", ".join(f"{names[own.user]} {most[n]:.8g}" for n, own in targets)
        raise sweep.origin.error(
            "users", f"the targets are infeasible. Lower them to at most: {listed}."
        )
    return solution(system)


def _describe(scenario: Scenario, system: System, best: Solution) -> xr.Dataset:
    names, prices = np.array(scenario.names("deadline"), str), best.cut.prices
    columns = best.bounds, prices / frame_cost_per_aoi(system), prices
    coords = {"deadline_user": names}
    variables: dict[str, Any] = {
        "aoi": best.upper,
        "aoi_lower": best.lower,
        "aoi_upper": best.upper,
    }
    for name, own in zip(("throughput", "price", "backlog_per_v"), columns, strict=True):
        variables[name] = "deadline_user", own[: len(names)]
    if further := system.constraint_names(scenario.user_order())[len(names) :]:
        coords["constraint"] = np.array([".".join(own) for own in further])
        for name, own in zip(("bound", "usage_price", "usage_backlog_per_v"), columns, strict=True):
            variables[name] = "constraint", own[len(names) :]
    return xr.Dataset(variables, coords, {"format_version": FORMAT_VERSION})


@default_options()
def optimum(config: ConfigLike) -> xr.Dataset:
    """Find the least long-run `aoi` of any policy that meets the targets.

    Args:
        config: One system. It may sweep V, which plays no part, and nothing else of the model.

    Returns:
        `aoi`, with the bounds `aoi_lower` and `aoi_upper` within 1e-5 of each other; each target's
        `throughput`, `price` and `backlog_per_v`; `policy`, the chance of each pick by slot and
        state; and `policy_is_stationary`. Budgets and AoI users' targets add `bound`,
        `usage_price` and `usage_backlog_per_v`, and several transmissions add `policy_by_set`.

    Raises:
        InputError: If the targets are infeasible, there is no AoI user, or the system is too large.
        RunError: If the bounds do not meet.

    >>> round(float(optimum("fig2")["aoi"]), 4)
    2.5176
    """
    scenario, system = _solvable(sweep := read_sweep(config))
    grid, full = Grid.reachable(system.shape), Grid.full(system.shape)
    require_room(sweep, full, 16 * full.cells * (system.shape.users + full.action_count))
    mixture = mix(system, best := _feasible_solution(sweep, scenario, system))
    chances, found = on_full_grid(grid, mixture.chances), _describe(scenario, system, best)
    if system.transmissions > 1:
        members = action_matrix(system.shape)[:-1]
        found["policy_by_set"] = labelled(scenario, full, chances, set=set_names(scenario, members))
        chances = np.einsum("ts...,su->tu...", chances, members)
    policy = labelled(scenario, full, chances, user=scenario.user_order())
    return found.assign(policy=policy, policy_is_stationary=mixture.stationary)


@default_options()
def frontier(config: ConfigLike, *, points: int = POINTS) -> xr.Dataset:
    """Find the optimum as all targets grow in proportion, from zero to the edge of feasibility.

    Args:
        config: One system, as for `optimum`. Only the proportions of its targets matter.
        points: How many optima to find. They crowd towards the edge, where the curve is steep.

    Returns:
        What `optimum` returns, less the policy, along a dimension `frontier`.

    Raises:
        InputError: If there is no AoI user or no target, or the system is too large.
        RunError: If no point's bounds meet.

    Warns:
        SweepWarning: If some points' bounds do not meet. They have NaN beside their `throughput`.

    >>> frontier("fig2", points=2)["throughput"].values.round(3).tolist()
    [[0.0], [14.776]]
    """
    scenario, system = _solvable(sweep := read_sweep(config))
    if not any(usage.at_least for usage in system.shape.constraints):
        mend = "Add a user with 'kind: deadline', or give an AoI user a 'target'."
        raise sweep.origin.error("users", f"there is no throughput to trade. {mend}")
    points = whole_number("points", points, 2, limits.POINTS)
    curve, described = trace_frontier(system, points), []
    if len(solved := [best for _, best in curve if isinstance(best, Solution)]) < len(curve):
        if not solved:
            raise RunError(failures(curve))
        warnings.warn(failures(curve), SweepWarning, stacklevel=2)
    for bounds, best in curve:
        found = _describe(scenario, system, best if isinstance(best, Solution) else solved[0])
        asked = zip(("throughput", "bound"), np.split(bounds, [len(system.target)]), strict=True)
        kept = {name: found[name].copy(data=own) for name, own in asked if name in found}
        described.append(found.where(isinstance(best, Solution)).assign(kept))
    return xr.concat(described, "frontier")


@default_options()
def theorem2(config: ConfigLike, *, V: float | None = None) -> Theorem2:
    """Work out the paper's bounds on pfDPP.

    They are `aoi <= optimum + B / (V T)` and `Z <= (B + V T optimum) / (slack T)`. Here
    `B = (T (q/T)^2 + T (T - 1)) / 2`, and `slack` is the largest feasible target less q, per slot.

    Args:
        config: One system of the basic model, with one deadline user, a fixed frame length and
            no discount.
        V: The weight of AoI. By default, the config's.

    Returns:
        A named tuple of the bounds `aoi` and `backlog`, and the constants `B` and `slack`.

    Raises:
        InputError: If the theorem does not cover the system, or its target is infeasible.
        RunError: If the bounds on the optimum do not meet.

    >>> round(theorem2("fig2", V=10).aoi, 3)
    3.486
    """
    scenario, system = _solvable(sweep := read_sweep(config))
    if system.shape.deadline_users != 1 or system.shape.random_length or system.shape.features:
        mend = "Use the basic model, with one deadline user and a fixed frame_length."
        raise sweep.origin.error("users", f"Theorem 2 does not cover this system. {mend}")
    if system.discount < 1:
        mend = "Set it to 1, or remove it."
        raise sweep.origin.error("discount", f"Theorem 2 is about a frame without discount. {mend}")
    system = with_values(system, V=chosen_v(sweep, system, V, 0))
    best = _feasible_solution(sweep, scenario, system)
    return theorem2_bounds(system, best.upper, float(capacity_alone(system)[0]))
