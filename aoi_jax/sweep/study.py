"""One sweep from start to finish: find what is missing, have it computed, and store it."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from aoi_jax.dp import feasibility
from aoi_jax.dp.frontier import along_direction
from aoi_jax.dp.grid import Grid
from aoi_jax.dp.optimum import optimum_bytes
from aoi_jax.model.system import Shape, System, identity, without_aoi_users
from aoi_jax.policies._interface import Training
from aoi_jax.records import Record
from aoi_jax.simulation.rollout import Tally
from aoi_jax.simulation.statistics import summarise
from aoi_jax.sweep import jobs
from aoi_jax.sweep.config import Config
from aoi_jax.sweep.execute import Job, execute
from aoi_jax.sweep.plan import Batch, Plan, plan_batches
from aoi_jax.sweep.progress import Reporter
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.store import Store, key_for
from aoi_jax.sweep.workers import Workers

_DELIVERED_AT_ONCE = 16
_SOLVE_WORK = 1e8  # an optimum, in the user-slots that rollouts are measured in; for progress only


class Study:
    def __init__(
        self, config: Config, rows: list[Row], store: Store, workers: Workers, reporter: Reporter
    ) -> None:
        self.config, self.rows, self.store = config, rows, store
        self.workers, self.reporter = workers, reporter
        self.systems = [row.system for row in rows[:: len(config._entrants)]]
        self.trained_files: dict[str, bytes] = {}
        self._problem = functools.cache(
            lambda point: identity(self.systems[point], ignoring=("V", "discount"))
        )

    def optimum_fits(self, shape: Shape) -> bool:
        return Grid.reachable(shape).within_limits and optimum_bytes(shape) <= self.workers.memory

    def _solvable(self, point: int) -> bool:
        return self.systems[point].shape.aoi_users > 0 and self.optimum_fits(
            self.systems[point].shape
        )

    # Each key is None where there is nothing to compute.

    def feasibility_key(self, point: int) -> str | None:
        if np.count_nonzero(self.systems[point].target) < 2:
            return None  # quicker to work out than to read
        return key_for(
            "feasibility",
            identity(without_aoi_users(self.systems[point]), ignoring=("V", "discount")),
        )

    def optimum_key(self, point: int) -> str | None:
        wanted = self.config._settings.optimum and self._solvable(point)
        return key_for("optimum", self._problem(point)) if wanted else None

    def delivered_key(self, row: Row) -> str | None:
        if self.optimum_key(row.point) is None:
            return None
        return key_for("delivered", self._problem(row.point), self.throughput(row))

    def frontier_key(self, point: int) -> str | None:
        system = self.systems[point]
        if not (
            self.config._settings.frontier and system.shape.deadline_users and self._solvable(point)
        ):
            return None
        return key_for("frontier", identity(along_direction(system), ignoring=("V", "discount")))

    def found(self, key: str | None) -> Record:
        return {} if key is None else self.store[key]

    def throughput(self, row: Row) -> Float[np.ndarray, " deadline"]:
        return self.store[row.key]["throughput"].mean(axis=1)

    def headroom(self, point: int) -> feasibility.Headroom:
        if (key := self.feasibility_key(point)) is None:
            return feasibility.headroom(self.systems[point])
        return feasibility.Headroom(*self.store[key].get("headroom", (0.0, np.inf)))

    def plan(self) -> Plan:
        return plan_batches(
            (row for row in self.rows if self.store.get(row.key) is None), self.workers
        )

    def run(self) -> None:
        stored = sum(self.store.get(row.key) is not None for row in self.rows)
        self.reporter.tell(
            f"{len(self.systems):,} points x {len(self.config._entrants)} policies on"
            f" {self.workers.description}"
            + (f"; {stored:,} of {len(self.rows):,} rows are already stored" if stored else "")
        )
        self._train()
        plan = self.plan()
        solves = list(self._system_jobs())
        largest = max(
            (
                optimum_bytes(self.systems[point].shape)
                for point in range(len(self.systems))
                if self.optimum_key(point) or self.frontier_key(point)
            ),
            default=1,
        )
        at_once = max(1, min(self.workers.size, self.workers.memory // largest))
        rollouts = [
            job for batch in plan.batches for job in self._rollout_jobs(batch, plan.spare_bytes)
        ]
        execute(
            "Simulating",
            solves[:1] + rollouts + solves[1:],
            self.workers,
            min(at_once, plan.at_once),
            self.reporter,
        )
        execute(
            "Finding each row's gap",
            list(self._delivered_jobs()),
            self.workers,
            at_once,
            self.reporter,
        )

    def _train(self) -> None:
        """Train once for each system, before any rollouts, and put the weights in the rows."""
        rows_of: dict[str, tuple[Training, list[int]]] = {}
        for position, row in enumerate(self.rows):
            if training := row.policy._training(row.system, row.seed):
                rows_of.setdefault(key_for("training", training.identity), (training, []))[
                    1
                ].append(position)
        missing = [
            Job(jobs.train, (training,), 1, self._storing([key]))
            for key, (training, _) in rows_of.items()
            if self.store.get(key) is None
        ]
        execute(
            "Training", missing, self.workers, self.plan().at_once if missing else 1, self.reporter
        )
        for key, (training, positions) in rows_of.items():
            policy, content = training.finish(self.store[key])
            first = self.rows[positions[0]]
            suffix = f"-point{first.point + 1}" if first.point else ""
            self.trained_files[f"{first.label}{suffix}.npz"] = content
            for position in positions:
                self.rows[position] = self.rows[position]._replace(policy=policy)

    def _storing(self, keys: Sequence[str]) -> Callable[[list[Record]], None]:
        def finish(records: list[Record]) -> None:
            for key, record in zip(keys, records, strict=True):
                self.store.put(key, record)

        return finish

    def _system_jobs(self) -> Iterator[Job]:
        kinds: list[tuple[Callable[[int], str | None], Callable[[System, jobs.Advance], Any]]] = [
            (self.optimum_key, jobs.solve_optimum),
            (self.frontier_key, jobs.solve_frontier),
            (self.feasibility_key, jobs.judge_feasibility),
        ]
        for key_of, function in kinds:
            for key, system in {
                key_of(point): system for point, system in enumerate(self.systems)
            }.items():
                if key is not None and self.store.get(key) is None:
                    yield Job(function, (system,), _SOLVE_WORK, self._storing([key]))

    def _rollout_jobs(self, batch: Batch, spare_bytes: int) -> Iterator[Job]:
        chunks, parts = batch.chunks, dict[int, list[Tally]]()

        def finish(number: int, tallies: list[Tally]) -> None:
            parts[number] = tallies
            if len(parts) == len(chunks):
                for row, *own in zip(
                    batch.rows, *(parts.pop(number) for number in range(len(chunks))), strict=True
                ):
                    self.store.put(row.key, summarise(own, row.system, row.frames))

        shape = batch.rows[0].system.shape
        work = batch.width * batch.chunk * batch.rows[0].frames * shape.frame_length * shape.users
        for number, replicas in enumerate(chunks):
            yield Job(
                jobs.simulate_chunk,
                (batch, replicas, spare_bytes),
                work,
                functools.partial(finish, number),
            )

    def _delivered_jobs(self) -> Iterator[Job]:
        missing: dict[str, dict[str, Row]] = defaultdict(dict)
        for row in self.rows:
            if (key := self.delivered_key(row)) is not None and self.store.get(key) is None:
                missing[self._problem(row.point)][key] = row
        for rows in missing.values():
            step = min(_DELIVERED_AT_ONCE, -(-len(rows) * len(missing) // self.workers.size))
            for keys in (list(rows)[start : start + step] for start in range(0, len(rows), step)):
                throughputs = [self.throughput(rows[key]) for key in keys]
                yield Job(
                    jobs.solve_delivered,
                    (rows[keys[0]].system, throughputs),
                    len(keys),
                    self._storing(keys),
                )
