"""The units of work that a thread or a cluster worker is given. They touch no file."""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_jax.errors import NotConverged
from aoi_jax.execution.execute import Advance
from aoi_jax.execution.workers import provenance
from aoi_jax.model.system import System
from aoi_jax.optima import cutting_planes, feasibility
from aoi_jax.optima.cutting_planes import Solution
from aoi_jax.optima.frontier import POINTS, trace_frontier
from aoi_jax.optima.response import ByConstraint
from aoi_jax.records import Record
from aoi_jax.scheduling.planner import Training
from aoi_jax.simulation.rollout import Tally, simulate
from aoi_jax.sweep.plan import Batch


class Simulated(NamedTuple):
    tallies: list[Tally]
    made_by: dict[str, str]


def simulate_chunk(batch: Batch, replicas: range, advance: Advance) -> Simulated:
    first, schedulers = batch.rows[0], []
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for position, row in enumerate(batch.rows):
        advance(0)
        schedulers.append(row.policy.scheduler(row.system))
        alike[schedulers[-1].batch_key()].append(position)
    tallies: dict[int, Tally] = {}
    for positions in alike.values():
        padded = positions + positions[-1:] * (batch.width - len(positions))
        results = simulate(
            [schedulers[position] for position in padded],
            [batch.rows[position].system for position in padded],
            frames=first.frames,
            seeds=[batch.rows[position].seed for position in padded[: batch.seeds]],
            wide=batch.wide,
            replicas=replicas,
            code=first.code,
            spare_bytes=batch.spare_bytes,
            on_frames=lambda frames: advance(frames / first.frames / len(alike)),
        )
        tallies |= zip(positions, results, strict=False)
    wanted = first.replicas - replicas.start
    cut = [Tally(*(array[..., :wanted] for array in tallies[n])) for n in range(len(batch.rows))]
    return Simulated(cut, provenance())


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


def judge_feasibility(system: System, advance: Advance) -> list[Record]:
    return [_or_note(lambda: {"headroom": np.array(feasibility.headroom(system))})]


def _solved(system: System, result: Solution | NotConverged) -> Record:
    best = cutting_planes.or_raise(result)
    return {
        "aoi": np.array(best.upper),
        "price": best.cut.prices / cutting_planes.cost_per_aoi(system),
    }


def solve_optima(systems: Sequence[System], width: int, advance: Advance) -> list[Record]:
    """An empty record stands for infeasible targets."""

    def compute() -> list[Record]:
        feasible = [
            own for own in systems if not feasibility.headroom(own, force_exact=True).infeasible
        ]
        if width == 1:  # policies and gaps will ask for the same solution
            results: list[Any] = list(map(cutting_planes.solution, feasible))
        else:
            results = cutting_planes.solve_all(
                list(map(cutting_planes.own_problem, feasible)), width
            )
        records = {
            id(own): _or_note(_solved, own, result)
            for own, result in zip(feasible, results, strict=True)
        }
        return [records.get(id(system), {}) for system in systems]

    return _or_notes(compute, len(systems))


def solve_delivered(
    system: System, usages: Sequence[ByConstraint], width: int, advance: Advance
) -> list[Record]:
    def compute(part: Sequence[ByConstraint]) -> list[Record]:
        advance(len(part) / len(usages))
        results = cutting_planes.solve_all(
            [cutting_planes.problem_at(system, own) for own in part], width
        )
        return [_or_note(_solved, system, result) for result in results]

    parts = (usages[start : start + width] for start in range(0, len(usages), width))
    return [
        record
        for part in parts
        for record in _or_notes(functools.partial(compute, part), len(part))
    ]


def solve_frontier(system: System, width: int, advance: Advance) -> list[Record]:
    def compute() -> Record:
        curve, users = trace_frontier(system, POINTS, width), system.shape.deadline_users
        throughput = np.array([own.bounds[:users] for own in curve])
        return {"aoi": np.array([own.upper for own in curve]), "throughput": throughput}

    return [_or_note(compute)]
