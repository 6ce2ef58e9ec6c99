"""The units of work that a thread or a cluster worker is given. They touch no file."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from aoi_jax.errors import NotConverged
from aoi_jax.execution.execute import Advance
from aoi_jax.model.system import System
from aoi_jax.optima import cutting_planes, feasibility
from aoi_jax.optima.frontier import trace_frontier
from aoi_jax.optima.response import ByConstraint
from aoi_jax.records import Record
from aoi_jax.scheduling.planner import Training
from aoi_jax.simulation.rollout import Tally, simulate
from aoi_jax.sweep.plan import Batch


def simulate_chunk(
    batch: Batch, replicas: range, spare_bytes: int, advance: Advance
) -> list[Tally]:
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
            seed=first.seed,
            replicas=replicas,
            code=first.code,
            spare_bytes=spare_bytes,
            on_frames=lambda frames: advance(frames / first.frames / len(alike)),
        )
        tallies |= zip(positions, results, strict=False)
    wanted = first.replicas - replicas.start
    return [Tally(*(array[..., :wanted] for array in tallies[n])) for n in range(len(batch.rows))]


def train(training: Training, advance: Advance) -> list[Record]:
    return [training.run(advance)]


def _or_note(compute: Callable[[], Record]) -> Record:
    """One optimum that does not converge leaves empty cells, and does not stop the sweep."""
    try:
        return compute()
    except NotConverged as error:
        return {"failure": np.array(str(error))}


def judge_feasibility(system: System, advance: Advance) -> list[Record]:
    return [_or_note(lambda: {"headroom": np.array(feasibility.headroom(system))})]


def solve_optimum(system: System, advance: Advance) -> list[Record]:
    def compute() -> Record:
        if feasibility.headroom(system, force_exact=True).infeasible:
            return {}
        best, unit = cutting_planes.solution(system), cutting_planes.cost_per_aoi(system)
        return {"aoi": np.array(best.upper), "price": best.cut.prices / unit}

    return [_or_note(compute)]


def solve_delivered(
    system: System, usages: Sequence[ByConstraint], advance: Advance
) -> list[Record]:
    def compute(usage: ByConstraint) -> Record:
        advance(1 / len(usages))
        return _or_note(lambda: {"aoi": np.array(cutting_planes.solution_at(system, usage).upper)})

    return list(map(compute, usages))


def solve_frontier(system: System, advance: Advance) -> list[Record]:
    def compute() -> Record:
        curve, users = trace_frontier(system), system.shape.deadline_users
        throughput = np.array([own.bounds[:users] for own in curve])
        return {"aoi": np.array([own.upper for own in curve]), "throughput": throughput}

    return [_or_note(compute)]
