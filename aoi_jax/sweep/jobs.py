"""The units of work that a thread or a cluster worker is given. They touch no file."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence

import numpy as np
from jaxtyping import Float

from aoi_jax.dp import feasibility, optimum
from aoi_jax.dp.frontier import trace_frontier
from aoi_jax.errors import NotConverged
from aoi_jax.model.system import System
from aoi_jax.policies._interface import Training
from aoi_jax.records import Record
from aoi_jax.simulation.rollout import Tally, simulate
from aoi_jax.sweep.plan import Batch

Advance = Callable[[float], None]  # hears of the share of a job just done, and raises to stop it


def unwatched(share: float) -> None:
    """A cluster's workers report only when a job is done."""


def simulate_chunk(
    batch: Batch, replicas: range, spare_bytes: int, advance: Advance
) -> list[Tally]:
    first, prepared = batch.rows[0], []
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for position, row in enumerate(batch.rows):
        advance(0)
        prepared.append(row.policy if row.code else row.policy.prepare(row.system))
        alike[prepared[-1]._batch_key()].append(position)
    tallies: dict[int, Tally] = {}
    for positions in alike.values():
        padded = positions + positions[-1:] * (batch.width - len(positions))
        results = simulate(
            [prepared[position] for position in padded],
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
    return [
        Tally(*(array[..., :wanted] for array in tallies[position]))
        for position in range(len(batch.rows))
    ]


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
        solution = optimum.solution_at_targets(system)
        return {
            "aoi": np.array(solution.upper),
            "price": solution.cut.prices / optimum.cost_per_aoi(system),
        }

    return [_or_note(compute)]


def solve_delivered(
    system: System, throughputs: Sequence[Float[np.ndarray, " deadline"]], advance: Advance
) -> list[Record]:
    def compute(throughput: Float[np.ndarray, " deadline"]) -> Record:
        advance(1 / len(throughputs))
        return _or_note(lambda: {"aoi": np.array(optimum.solution_at(system, throughput).upper)})

    return list(map(compute, throughputs))


def solve_frontier(system: System, advance: Advance) -> list[Record]:
    def compute() -> Record:
        solutions = trace_frontier(system)
        return {
            "aoi": np.array([found.upper for found in solutions]),
            "throughput": np.array([found.targets for found in solutions]),
        }

    return [_or_note(compute)]
