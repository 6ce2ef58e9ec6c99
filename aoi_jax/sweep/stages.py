"""Have the workers compute what a study's store lacks: training, then rollouts, then gaps."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from aoi_jax.execution.execute import Job, execute
from aoi_jax.execution.progress import Reporter
from aoi_jax.optima.cutting_planes import optimum_bytes
from aoi_jax.records import Record
from aoi_jax.simulation.rollout import Tally
from aoi_jax.simulation.statistics import summarise
from aoi_jax.storage.store import key_for
from aoi_jax.sweep import jobs
from aoi_jax.sweep.plan import Batch
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.study import Study

_DELIVERED_AT_ONCE = 16
_SOLVE_WORK = 1e8  # an optimum, in the user-slots that rollouts are measured in; for progress only


def complete(study: Study, reporter: Reporter) -> dict[str, bytes]:
    """Returns the files of the trained policies, by name."""
    workers, total = study.workers, len(study.rows)
    stored = total - len(study.missing_rows())
    size = f"{len(study.systems):,} points x {len(study.sweep.policies)} policies"
    resumed = f"; {stored:,} of {total:,} rows are already stored" * bool(stored)
    reporter.tell(f"{size} on {workers.description}{resumed}")
    trained_files = _train(study, reporter)
    plan, solves = study.plan(), list(_solve_jobs(study))
    solved = [n for n in range(len(study.systems)) if study.optimum_key(n) or study.frontier_key(n)]
    shapes = {study.systems[point].shape for point in solved}
    at_once = workers.room_for(max(map(optimum_bytes, shapes), default=1))
    rollouts = [job for own in plan.batches for job in _rollout_jobs(study, own, plan.spare_bytes)]
    work = solves[:1] + rollouts + solves[1:]
    execute("Simulating", work, workers, min(at_once, plan.at_once), reporter)
    execute("Finding each row's gap", list(_delivered_jobs(study)), workers, at_once, reporter)
    return trained_files


def _storing(study: Study, keys: Sequence[str]) -> Callable[[list[Record]], None]:
    def finish(records: list[Record]) -> None:
        for key, record in zip(keys, records, strict=True):
            study.store.put(key, record)

    return finish


def _train(study: Study, reporter: Reporter) -> dict[str, bytes]:
    """Train once for each system, and put the trained policies in the rows."""
    trainings, positions, files = {}, defaultdict(list), {}
    for position, row in enumerate(study.rows):
        if training := row.policy.training(row.system, row.seed):
            trainings[key := key_for("training", training.identity)] = training
            positions[key].append(position)
    missing = [key for key in trainings if study.store.get(key) is None]
    work = [Job(jobs.train, (trainings[key],), 1, _storing(study, [key])) for key in missing]
    execute("Training", work, study.workers, study.plan().at_once if work else 1, reporter)
    for key, training in trainings.items():
        (policy, content), first = training.finish(study.store[key]), study.rows[positions[key][0]]
        files[first.label + f"-point{first.point + 1}" * bool(first.point) + ".npz"] = content
        for position in positions[key]:
            study.rows[position] = study.rows[position]._replace(policy=policy)
    return files


def _solve_jobs(study: Study) -> Iterator[Job]:
    for key_of, function in (
        (study.optimum_key, jobs.solve_optimum),
        (study.frontier_key, jobs.solve_frontier),
        (study.feasibility_key, jobs.judge_feasibility),
    ):
        for key, system in {key_of(point): own for point, own in enumerate(study.systems)}.items():
            if key is not None and study.store.get(key) is None:
                yield Job(function, (system,), _SOLVE_WORK, _storing(study, [key]))


def _rollout_jobs(study: Study, batch: Batch, spare_bytes: int) -> Iterator[Job]:
    chunks, parts = batch.chunks, dict[int, list[Tally]]()

    def finish(number: int, tallies: list[Tally]) -> None:
        parts[number] = tallies
        if len(parts) == len(chunks):
            for row, *own in zip(batch.rows, *map(parts.pop, range(len(chunks))), strict=True):
                study.store.put(row.key, summarise(own, row.system, row.frames))

    shape = batch.rows[0].system.shape
    work = batch.width * batch.chunk * batch.rows[0].frames * shape.frame_length * shape.users
    for number, replicas in enumerate(chunks):
        arguments = batch, replicas, spare_bytes
        yield Job(jobs.simulate_chunk, arguments, work, functools.partial(finish, number))


def _delivered_jobs(study: Study) -> Iterator[Job]:
    missing: dict[str, dict[str, Row]] = defaultdict(dict)
    for row in study.rows:
        if (key := study.delivered_key(row)) is not None and study.store.get(key) is None:
            missing[study.problem(row.point)][key] = row
    for rows in missing.values():
        step = min(_DELIVERED_AT_ONCE, -(-len(rows) * len(missing) // study.workers.size))
        for keys in (list(rows)[start : start + step] for start in range(0, len(rows), step)):
            arguments = rows[keys[0]].system, [study.usage(rows[key]) for key in keys]
            yield Job(jobs.solve_delivered, arguments, len(keys), _storing(study, keys))
