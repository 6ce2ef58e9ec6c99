"""The functions that workers run, in a thread of this process or on a cluster.

They never touch the output folder: they return their results, and the sweep's own thread stores
them. The last argument of each, `advance`, takes its progress. Each is decorated with
`default_options`, since JAX's options are set for each thread, and a worker does not inherit those
of the sweep.

A solve that does not converge does not stop the sweep. Its record gives the reason as "failure",
and its cells in the results stay empty. In the records of solves, "aoi" is whatever is minimised.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax.compiler import quick
from aoi_jax.compiler.runtime import default_options
from aoi_jax.errors import NotConverged
from aoi_jax.model.cost_scales import frame_cost_per_aoi
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.policies.base.planner import Training
from aoi_jax.policies.base.scheduler import Scheduler
from aoi_jax.simulation.model_tally import ModelTally
from aoi_jax.simulation.run import Ending, simulate
from aoi_jax.simulation.tally import Tally
from aoi_jax.solvers.bound.closed_form import aoi_lower_bound
from aoi_jax.solvers.feasibility import verdict
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum import constrained
from aoi_jax.solvers.optimum.constrained import Solution
from aoi_jax.solvers.optimum.frontier import DEFAULT_POINTS, describe_failures, trace_frontier
from aoi_jax.storage.records import Record
from aoi_jax.sweep.execution.execute import Advance
from aoi_jax.sweep.execution.workers import provenance
from aoi_jax.sweep.grouping import group_by, split
from aoi_jax.sweep.plan import Batch

_MAX_CELLS_FOR_QUICK_COMPILING = 2**14  # a cell is one state of the DP in one slot of the frame


class ChunkResult(NamedTuple):
    """What a batch's rows gave on one chunk of their replicas."""

    # For each row: its counts, or why its policy could not be prepared.
    tallies: list[Tally | ModelTally | str]
    endings: dict[int, Ending]  # where each row that was simulated stopped, by its position
    made_by: dict[str, str]  # the "versions", "device" and "backend" that computed them
    warning_messages: list[str]  # for each row: its policy's warning, or ""
    fallback_reason: str  # why the batch ran on XLA, if that was not the plan


def _of_replicas(arrays: Any, replicas: slice | np.ndarray) -> Any:
    return jax.tree.map(lambda array: array[..., replicas], arrays)


@default_options()
def simulate_chunk(batch: Batch, replicas: range, advance: Advance) -> ChunkResult:
    """Prepare the policy of each row of a batch, and simulate some of the rows' replicas."""
    # Both are indexed by the row's position in the batch.
    schedulers: dict[int, Scheduler] = {}
    tallies: dict[int, Tally | ModelTally | str] = {}
    for position, row in enumerate(batch.rows):
        advance(0)  # preparing a policy can be slow, so the run may have been stopped meanwhile
        try:
            scheduler = row.policy.extensible_scheduler(row.system)
            schedulers[position] = scheduler.for_gpu() if batch.on_gpu else scheduler
        except NotConverged as error:
            tallies[position] = str(error)

    # Only now is it known which of the schedulers can be stacked, and so run in one call.
    groups = group_by(schedulers, lambda position: schedulers[position].batch_key())
    example = batch.rows[0]
    unpadded_replicas = example.replicas - replicas.start
    backend = batch.backend
    fallback_reason = ""
    endings: dict[int, Ending] = {}
    # The replicas that pad the last chunk repeat a real one, and their results are dropped.
    real_replicas = np.minimum(replicas, example.replicas - 1)
    for positions in groups.values():
        padded = positions + [positions[-1]] * (batch.width - len(positions))
        rows = [batch.rows[position] for position in padded]
        outcome = simulate(
            [schedulers[position] for position in padded],
            [row.system for row in rows],
            frames=example.frames,
            seeds=[row.seed for row in rows[: batch.seed_count]],
            replicas=replicas,
            warmup=example.warmup,
            first_frame=example.first_frame,
            endings=[_of_replicas(row.ending, real_replicas) for row in rows],
            backend=batch.backend,
            code=example.code,
            spare_bytes=batch.spare_bytes,
            on_frames=lambda done: advance(done / example.frames_to_run / len(groups)),
        )
        backend, fallback_reason = outcome.backend, outcome.warning
        for position, *results in zip(positions, outcome.tallies, outcome.endings, strict=False):
            tallies[position], endings[position] = _of_replicas(results, slice(unpadded_replicas))

    all_positions = range(len(batch.rows))
    return ChunkResult(
        tallies=[tallies[position] for position in all_positions],
        endings=endings,
        made_by=provenance() | {"backend": backend},
        warning_messages=[
            schedulers[position].warning if position in schedulers else ""
            for position in all_positions
        ],
        fallback_reason=fallback_reason,
    )


@default_options()
def train(training: Training, advance: Advance) -> list[Record]:
    return [training.run(advance)]


def _failure_record(error: NotConverged) -> Record:
    return {"failure": np.array(str(error))}


def _records_or_failures(solve: Callable[[], list[Record]], count: int) -> list[Record]:
    """Return the `count` records of `solve()`, or as many failures if it does not converge."""
    try:
        return solve()
    except NotConverged as error:
        return [_failure_record(error)] * count


def _quick_compiling_if_small(system: System, width: int = 1) -> AbstractContextManager[None]:
    """Return a context in which a small solve uses our compiler, which starts sooner than XLA.

    The two round differently, so this is only for the optima and bounds that a sweep reports. Those
    that a policy is built on stay on XLA: their last digits can break a tie between actions, and a
    simulation must keep its digits.
    """
    is_small = width == 1 and Grid.reachable(system.shape).cells <= _MAX_CELLS_FOR_QUICK_COMPILING
    return quick.compiling(is_small)


@default_options()
def judge_feasibility(system: System, advance: Advance) -> list[Record]:
    return _records_or_failures(lambda: [{"headroom": np.array(verdict.headroom(system))}], 1)


def _optimum_record(system: System, solution: Solution | NotConverged) -> Record:
    """Return the optimal AoI, and the constraints' Lagrange multipliers in units of AoI."""
    if isinstance(solution, NotConverged):
        return _failure_record(solution)
    prices = solution.cut.prices / frame_cost_per_aoi(system)
    return {"aoi": np.array(solution.upper), "price": prices}


@default_options()
def solve_optima(systems: Sequence[System], width: int, advance: Advance) -> list[Record]:
    """Return each system's optimum, or an empty record if its targets are infeasible.

    `width` is the number of problems that are solved side by side, here and below.
    """

    def solve() -> list[Record]:
        feasible = {
            position: system
            for position, system in enumerate(systems)
            if not verdict.headroom(system, force_exact=True).infeasible
        }
        solutions: Sequence[Any]
        if width == 1:  # `solution` keeps its result, which the rows' gaps start from later
            solutions = [constrained.solution(system) for system in feasible.values()]
        else:
            problems = [constrained.attainable_problem(system) for system in feasible.values()]
            solutions = constrained.solve_all(problems, width)
        records: list[Record] = [{} for _ in systems]
        for position, solution in zip(feasible, solutions, strict=True):
            records[position] = _optimum_record(systems[position], solution)
        return records

    with _quick_compiling_if_small(systems[0], width):
        return _records_or_failures(solve, len(systems))


@default_options()
def solve_delivered_optima(
    system: System, usages: Sequence[ByConstraint], width: int, advance: Advance
) -> list[Record]:
    """Return the system's optimum with each of the usages in place of its targets and budgets."""

    def solve(some_usages: Sequence[ByConstraint]) -> list[Record]:
        advance(len(some_usages) / len(usages))
        problems = [constrained.problem_at(system, usage) for usage in some_usages]
        solutions = constrained.solve_all(problems, width)
        return [_optimum_record(system, solution) for solution in solutions]

    records = []
    with _quick_compiling_if_small(system, width):
        for some_usages in split(usages, width):
            records += _records_or_failures(functools.partial(solve, some_usages), len(some_usages))
    return records


@default_options()
def solve_bounds(
    system: System, usages: Sequence[ByConstraint | None], advance: Advance
) -> list[Record]:
    """Return the lower bound on AoI at each usage. None means the system's targets and budgets."""

    def solve(usage: ByConstraint | None) -> list[Record]:
        aoi, prices = aoi_lower_bound(system, usage)
        return [{"aoi": np.array(aoi), "price": prices}]

    records = []
    for usage in usages:
        with _quick_compiling_if_small(system):
            records += _records_or_failures(functools.partial(solve, usage), 1)
        advance(1 / len(usages))
    return records


@default_options()
def solve_frontier(system: System, width: int, advance: Advance) -> list[Record]:
    """Return one record with the optimal AoI, and the constraints' bounds, along the frontier."""

    def solve() -> list[Record]:
        curve = trace_frontier(system, DEFAULT_POINTS, width)
        # A point of the curve that did not converge has no `upper`.
        aoi = np.array([getattr(solution, "upper", np.nan) for _, solution in curve])
        all_bounds = np.array([bounds for bounds, _ in curve])
        throughput, other_usage = np.hsplit(all_bounds, [system.shape.deadline_users])
        record = {"aoi": aoi, "throughput": throughput}
        if other_usage.size:
            record["usage"] = other_usage
        if reasons := describe_failures(curve):
            record["failure"] = np.array(reasons)
        return [record]

    with _quick_compiling_if_small(system, width):
        return _records_or_failures(solve, 1)
