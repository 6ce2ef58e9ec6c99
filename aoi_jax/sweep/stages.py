"""Have the workers compute what a study's store lacks: training, then rollouts, then gaps."""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.simulation.statistics import blank, summarise
from aoi_jax.solvers.bound.arms import relaxation_bytes
from aoi_jax.solvers.optimum.constrained import SOLVES_ON_A_GPU, optimum_bytes
from aoi_jax.storage.keys import key_for
from aoi_jax.storage.records import Record
from aoi_jax.sweep import jobs, placement, warmup
from aoi_jax.sweep.execution.execute import Job, execute
from aoi_jax.sweep.execution.progress import Reporter
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.memory import least_bytes
from aoi_jax.sweep.plan import Batch, program_of
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.study import Study

_DELIVERED_AT_ONCE = 16
_MOST_SLOT_WORK = 1e-7  # for a user; solves are mostly reused
_SOLVE_WORK, _COMPILE_WORK = 1.0, 0.5  # in rough seconds of a core; for progress only


def complete(study: Study, reporter: Reporter) -> dict[str, bytes]:
    """Returns the files of the trained policies, by name."""
    total = len(study.rows)
    stored = total - len(study.missing_rows())
    size = f"{len(study.systems):,} points x {len(study.sweep.policies)} policies"
    reporter.tell(size + f"; {stored:,} of {total:,} rows are already stored" * bool(stored))
    trained_files = _train(study, reporter)
    warn_once = functools.cache(reporter.warn)
    solves, rollouts = list(solve_jobs(study)), list(rollout_jobs(study, warn_once))
    # One solve goes first, so that it compiles while the first rollouts do.
    execute("Simulating" if rollouts else "Solving", solves[:1] + rollouts + solves[1:], reporter)
    while warmup.lengthen(study):
        execute("Warming up", list(rollout_jobs(study, warn_once)), reporter)
    execute("Finding each row's gap", list(_delivered_jobs(study)), reporter)
    return trained_files


def _storing(study: Study, keys: Sequence[str]) -> Callable[[list[Record]], None]:
    def finish(records: list[Record]) -> None:
        for key, record in zip(keys, records, strict=True):
            study.keep(key, record)

    return finish


def _trainings(study: Study) -> dict[str, list[tuple[int, Any]]]:
    """By each training's key: the rows that need it, each with its `Training`."""
    needs = defaultdict(list)
    for position, row in enumerate(study.rows):
        if training := row.policy.training(row.system, row.seed):
            # The code is empty, and no part of the key, unless the class is a user's own.
            key = key_for("training", training.identity, row.code or None)
            needs[key].append((position, training))
    return needs


def training_jobs(study: Study) -> Iterator[Job]:
    for key, ((position, training), *_) in _trainings(study).items():
        if study.store.get(key) is None:
            row, workers = study.rows[position], placement.for_training(study.pools)
            size = least_bytes(row.policy, row.system.shape, row.replicas, workers.on_gpu)
            yield Job(jobs.train, (training,), workers, size, 1, _storing(study, [key]))


def _train(study: Study, reporter: Reporter) -> dict[str, bytes]:
    """Train once for each system, and put the trained policies in the rows."""
    execute("Training", list(training_jobs(study)), reporter)
    files = {}
    for key, users in _trainings(study).items():
        (policy, content), first = users[0][1].finish(study.store[key]), study.rows[users[0][0]]
        name = re.sub(r"[^\w -]", "_", first.label) + f"-point{first.point + 1}" * bool(first.point)
        files[name + "_" * (f"{name}.npz" in files) + ".npz"] = content
        for position, _ in users:
            study.rows[position] = study.rows[position]._replace(policy=policy)
    return files


def _solver(study: Study, shape: Shape, count: int) -> tuple[Workers, int, int]:
    """Where some optima are solved, how many side by side, and the bytes that takes."""
    workers, each = placement.for_optima(study.pools, shape, count), optimum_bytes(shape)
    width = int(np.clip(workers.job_memory // each, 1, SOLVES_ON_A_GPU if workers.on_gpu else 1))
    return workers, width, width * each


def _bound_job(study: Study, system: System, usages: dict[str, Any]) -> Job:
    arguments, finish = (system, list(usages.values())), _storing(study, list(usages))
    size = relaxation_bytes(system.shape)
    return Job(
        jobs.solve_bounds, arguments, study.pools[0], size, _SOLVE_WORK * len(usages), finish
    )


def solve_jobs(study: Study) -> Iterator[Job]:
    def missing(key_of: Callable[[int], str | None]) -> dict[str, Any]:
        systems = {key_of(point): system for point, system in enumerate(study.systems)}
        return {key: own for key, own in systems.items() if key and study.store.get(key) is None}

    by_shape: dict[Shape, dict[str, Any]] = defaultdict(dict)
    for key, system in missing(study.optimum_key).items():
        by_shape[system.shape][key] = system
    for shape, systems in by_shape.items():
        workers, width, size = _solver(study, shape, len(systems))
        for keys in _parts(list(systems), width):
            arguments, finish = ([systems[key] for key in keys], width), _storing(study, keys)
            yield Job(jobs.solve_optima, arguments, workers, size, _SOLVE_WORK, finish)
    for key, system in missing(study.frontier_key).items():
        workers, width, size = _solver(study, system.shape, jobs.POINTS)
        finish = _storing(study, [key])
        yield Job(jobs.solve_frontier, (system, width), workers, size, _SOLVE_WORK, finish)
    for key, system in missing(study.bound_key).items():
        yield _bound_job(study, system, {key: None})
    for key, system in missing(study.feasibility_key).items():
        finish = _storing(study, [key])
        yield Job(jobs.judge_feasibility, (system,), study.pools[0], 1, _SOLVE_WORK, finish)


def _parts(keys: list[str], size: int) -> list[list[str]]:
    return [keys[start : start + size] for start in range(0, len(keys), size)]


def _batch_jobs(
    study: Study, batch: Batch, workers: Workers, compiles: bool, warn: Callable[[str], None]
) -> Iterator[Job]:
    chunks, parts = batch.chunks, dict[int, jobs.Simulated]()

    def finish(number: int, simulated: jobs.Simulated) -> None:
        parts[number] = simulated
        if simulated.fallback:
            warn(f"{batch.rows[0].label} {simulated.fallback}")
        if len(parts) == len(chunks):
            in_order = map(parts.pop, range(len(chunks)))
            tallies, sources, (warning_messages, *_), _ = zip(*in_order, strict=True)
            made_by = {name: np.unique([own[name] for own in sources]) for name in sources[0]}
            for row, warning, *own in zip(batch.rows, warning_messages, *tallies, strict=True):
                if isinstance(own[0], str):
                    record = blank(row.system, row.frames, row.replicas)
                    record["failure"] = np.array(own[0])
                else:
                    feedback = row.policy.reacts_to_backlog
                    record = summarise(own, row.system, row.frames, row.warmup, feedback)
                record |= {"caution": np.array(warning)} if warning else {}
                study.keep(row.key, record | made_by)

    first, shape = batch.rows[0], batch.rows[0].system.shape
    slots = batch.width * batch.chunk * (first.warmup + first.frames) * shape.frame_length
    each = shape.users * 3e-9 + min(
        first.policy.footprint(shape, False).seconds, _MOST_SLOT_WORK * shape.users
    )
    for number, replicas in enumerate(chunks):
        work = slots * each + _COMPILE_WORK * (compiles and number == 0)
        done = functools.partial(finish, number)
        yield Job(jobs.simulate_chunk, (batch, replicas), workers, batch.memory, work, done)


def rollout_jobs(study: Study, warn: Callable[[str], None]) -> Iterator[Job]:
    for workers, batches in study.plan():
        firsts = {program_of(batch.rows[0]): batch for batch in reversed(batches)}
        for batch in batches:
            yield from _batch_jobs(
                study, batch, workers, batch is firsts[program_of(batch.rows[0])], warn
            )


def _missing_by_problem(study: Study, key_of: Callable[[Row], str | None]) -> list[dict[str, Row]]:
    missing: dict[str, dict[str, Row]] = defaultdict(dict)
    for row in study.rows:
        if (key := key_of(row)) is not None and study.store.get(key) is None:
            missing[study.problem(row.point)][key] = row
    return list(missing.values())


def _delivered_jobs(study: Study) -> Iterator[Job]:
    """The optimum and the bound, at the usage that each row delivered."""
    for rows in (problems := _missing_by_problem(study, study.delivered_key)):
        system = next(iter(rows.values())).system
        workers, width, size = _solver(study, system.shape, len(rows))
        evenly = min(_DELIVERED_AT_ONCE, -(-len(rows) * len(problems) // workers.size))
        for keys in _parts(list(rows), max(evenly, width)):
            arguments = system, [study.usage(rows[key]) for key in keys], width
            finish, work = _storing(study, keys), _SOLVE_WORK * len(keys)
            yield Job(jobs.solve_delivered, arguments, workers, size, work, finish)
    for rows in _missing_by_problem(study, study.delivered_bound_key):
        for keys in _parts(list(rows), _DELIVERED_AT_ONCE):
            usages = {key: study.usage(rows[key]) for key in keys}
            yield _bound_job(study, rows[keys[0]].system, usages)
