"""The units of work that a thread or a cluster worker is given. They touch no file."""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from aoi_jax.compiler import quick
from aoi_jax.errors import NotConverged
from aoi_jax.model.system import ByConstraint, System, frame_cost_per_aoi
from aoi_jax.policies.base.planner import Training
from aoi_jax.simulation.run import simulate
from aoi_jax.simulation.tally import Tally
from aoi_jax.solvers.bound.closed_form import aoi_lower_bound
from aoi_jax.solvers.feasibility import verdict
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum import constrained
from aoi_jax.solvers.optimum.constrained import Solution
from aoi_jax.solvers.optimum.frontier import POINTS, failures, trace_frontier
from aoi_jax.storage.records import Record
from aoi_jax.sweep.execution.execute import Advance
from aoi_jax.sweep.execution.workers import provenance
from aoi_jax.sweep.plan import Batch

_MOST_QUICK_CELLS = 2**14


class Simulated(NamedTuple):
    tallies: list[Tally | str]  # for each row; the reason, if its policy could not be prepared
    made_by: dict[str, str]
    warning_messages: list[str]  # for each row
    fallback: str  # why the batch ran on XLA, if that was not the plan


def simulate_chunk(batch: Batch, replicas: range, advance: Advance) -> Simulated:
    first, schedulers, tallies = batch.rows[0], {}, dict[int, Tally | str]()
    alike: dict[Hashable, list[int]] = defaultdict(list)
    backend, fallback = batch.backend, ""
    for position, row in enumerate(batch.rows):
        advance(0)
        try:
            scheduler = row.policy.extensible_scheduler(row.system)
            schedulers[position] = scheduler.for_gpu() if batch.on_gpu else scheduler
            alike[schedulers[position].batch_key()].append(position)
        except NotConverged as error:
            tallies[position] = str(error)
    for positions in alike.values():
        padded = positions + positions[-1:] * (batch.width - len(positions))
        results, backend, fallback = simulate(
            [schedulers[position] for position in padded],
            [batch.rows[position].system for position in padded],
            frames=first.frames,
            seeds=[batch.rows[position].seed for position in padded[: batch.seeds]],
            replicas=replicas,
            warmup=first.warmup,
            backend=batch.backend,
            code=first.code,
            spare_bytes=batch.spare_bytes,
            on_frames=lambda frames: advance(frames / (first.warmup + first.frames) / len(alike)),
        )
        for position, tally in zip(positions, results, strict=False):
            wanted = first.replicas - replicas.start  # the last chunk may be padded
            tallies[position] = Tally(*(array[..., :wanted] for array in tally))
    rows = range(len(batch.rows))
    warning_messages = [schedulers[row].warning if row in schedulers else "" for row in rows]
    made_by = provenance() | {"backend": backend}
    return Simulated([tallies[row] for row in rows], made_by, warning_messages, fallback)


def train(training: Training, advance: Advance) -> list[Record]:
    return [training.run(advance)]


def _or_notes(compute: Callable[[], list[Record]], count: int) -> list[Record]:
    """A solve that does not converge leaves empty cells, and does not stop the sweep."""
    try:
        return compute()
    except NotConverged as error:
        return [{"failure": np.array(str(error))}] * count


def _or_note(compute: Callable[..., Record], *arguments: Any) -> Record:
    return _or_notes(lambda: [compute(*arguments)], 1)[0]


def _quick_if_small(system: System, width: int = 1) -> AbstractContextManager[None]:
    """For the optima and bounds that a sweep reports. Those that a policy is built on stay on XLA,
    since their last digits can break a tie, and a simulation must keep its digits."""
    return quick.compiling(width == 1 and Grid.reachable(system.shape).cells <= _MOST_QUICK_CELLS)


def judge_feasibility(system: System, advance: Advance) -> list[Record]:
    return [_or_note(lambda: {"headroom": np.array(verdict.headroom(system))})]


def _solved(system: System, result: Solution | NotConverged) -> Record:
    best = constrained.or_raise(result)
    price = best.cut.prices / frame_cost_per_aoi(system)
    return {"aoi": np.array(best.upper), "price": price}


def solve_optima(systems: Sequence[System], width: int, advance: Advance) -> list[Record]:
    """An empty record stands for infeasible targets."""

    def compute() -> list[Record]:
        rooms = ((system, verdict.headroom(system, force_exact=True)) for system in systems)
        feasible = [system for system, room in rooms if not room.infeasible]
        if width == 1:  # the gaps will ask for the same solution
            results: list[Any] = list(map(constrained.solution, feasible))
        else:
            problems = list(map(constrained.own_problem, feasible))
            results = constrained.solve_all(problems, width)
        both = zip(feasible, results, strict=True)
        records = {id(system): _or_note(_solved, system, result) for system, result in both}
        return [records.get(id(system), {}) for system in systems]

    with _quick_if_small(systems[0], width):
        return _or_notes(compute, len(systems))


def solve_delivered(
    system: System, usages: Sequence[ByConstraint], width: int, advance: Advance
) -> list[Record]:
    def compute(part: Sequence[ByConstraint]) -> list[Record]:
        advance(len(part) / len(usages))
        problems = [constrained.problem_at(system, usage) for usage in part]
        results = constrained.solve_all(problems, width)
        return [_or_note(_solved, system, result) for result in results]

    parts = (usages[start : start + width] for start in range(0, len(usages), width))
    solved = (_or_notes(functools.partial(compute, part), len(part)) for part in parts)
    with _quick_if_small(system, width):
        return [record for records in solved for record in records]


def solve_bounds(
    system: System, usages: Sequence[ByConstraint | None], advance: Advance
) -> list[Record]:
    """None stands for the system's own targets and budgets."""
    records = []
    for usage in usages:
        with _quick_if_small(system):
            aoi, price = aoi_lower_bound(system, usage)
        records.append({"aoi": np.array(aoi), "price": price})
        advance(1 / len(usages))
    return records


def solve_frontier(system: System, width: int, advance: Advance) -> list[Record]:
    def compute() -> Record:
        curve, users = trace_frontier(system, POINTS, width), system.shape.deadline_users
        record = {"aoi": np.array([getattr(best, "upper", np.nan) for _, best in curve])}
        record["throughput"], further = np.hsplit(
            np.array([bounds for bounds, _ in curve]), [users]
        )
        record |= {"usage": further} if further.size else {}
        return record | ({"failure": np.array(failures(curve))} if failures(curve) else {})

    with _quick_if_small(system, width):
        return [_or_note(compute)]
