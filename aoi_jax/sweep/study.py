"""What one sweep needs computed, under which keys, and what the store has of it."""

import functools
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

from aoi_jax.errors import RunError
from aoi_jax.model.building import constrained_subsystem
from aoi_jax.model.identity import problem_key
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import ByConstraint
from aoi_jax.report.confidence import half_width
from aoi_jax.simulation.own_policy.inspection import Inspector
from aoi_jax.simulation.statistics import has_growing_backlog
from aoi_jax.solvers.feasibility import verdict
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum.constrained import optimum_bytes
from aoi_jax.solvers.optimum.frontier import along_direction
from aoi_jax.storage import source_version
from aoi_jax.storage.keys import key_for
from aoi_jax.storage.records import Record
from aoi_jax.storage.store import Store
from aoi_jax.sweep import method_choice, placement
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.loading import Sweep
from aoi_jax.sweep.plan import Batch, plan_batches, program_of
from aoi_jax.sweep.rows import Row, plan_rows


class Study:
    """Points are known by their number. A key is None where there is nothing to compute."""

    def __init__(self, sweep: Sweep, pools: Sequence[Workers]) -> None:
        """Everything must fit the first pool of workers. A second one, of GPUs, may take some."""
        self.sweep, self.pools, self.store = sweep, pools, Store()
        self.warning_messages = [
            f"{file} was edited after Python imported aoi_jax, so this run may not use the edit,"
            " and reuses no stored result. Restart Python."
            for file in source_version.check_for_edits()[:1]
        ]
        self._source = source_version.running()
        inspector = Inspector(wants_kernel=pools[0].compiles)
        self.rows = plan_rows(sweep, pools[0], inspector)
        self.warning_messages += inspector.warning_messages
        self.systems = [row.system for row in self.rows[:: len(sweep.policies)]]
        self.problem = functools.cache(lambda point: problem_key(self.systems[point]))
        self._headrooms: dict[str, verdict.Headroom] = {}

    def keep(self, key: str, record: Record) -> None:
        """Store a result, if the code that computed it is the code that its key stands for."""
        if source_version.running() != self._source:
            fault = "aoi_jax's source was edited during this run, which then imported the edit."
            raise RunError(f"{fault} Restart Python, or run the command again.")
        self.store.put(key, record)

    def optimum_fits(self, shape: Shape) -> bool:
        fits = optimum_bytes(shape) <= self.pools[0].job_memory
        return fits and Grid.reachable(shape).within_limits

    def _solvable(self, point: int) -> bool:
        shape = self.systems[point].shape
        return shape.aoi_users > 0 and self.optimum_fits(shape)

    def feasibility_key(self, point: int) -> str | None:
        if verdict.has_closed_form(self.systems[point]):
            return None  # quicker to work out than to read
        part = constrained_subsystem(self.systems[point])
        test = "feasibility" if verdict.is_exact(part) else "relaxed feasibility"
        return key_for(test, problem_key(part))

    def bound_key(self, point: int) -> str | None:
        wanted = self.sweep.settings.optimum and self.systems[point].shape.aoi_users
        return key_for("bound", self.problem(point)) if wanted else None

    def delivered_bound_key(self, row: Row) -> str | None:
        """The key of the lower bound at the usage that a row delivered."""
        if (key := self.bound_key(row.point)) is None or "failure" in self.store[row.key]:
            return None
        return key_for(key, self.usage(row)) if row.system.shape.constraints else key

    def optimum_key(self, point: int) -> str | None:
        wanted = self.sweep.settings.optimum and self._solvable(point)
        return key_for("optimum", self.problem(point)) if wanted else None

    def delivered_key(self, row: Row) -> str | None:
        """The key of the optimum at the usage that a row delivered."""
        wanted = self.optimum_key(row.point) is not None and "failure" not in self.store[row.key]
        return key_for("delivered", self.problem(row.point), self.usage(row)) if wanted else None

    def frontier_key(self, point: int) -> str | None:
        system = self.systems[point]
        has_target = any(usage.at_least for usage in system.shape.constraints)
        wanted = self.sweep.settings.frontier and has_target and self._solvable(point)
        return key_for("frontier", problem_key(along_direction(system))) if wanted else None

    def found(self, key: str | None) -> Record:
        return {} if key is None else self.store[key]

    def usage_by_replica(self, row: Row) -> Float[np.ndarray, "constraints replicas"]:
        record = self.store[row.key]
        return np.vstack([record[name] for name in ("throughput", "usage") if name in record])

    def usage(self, row: Row) -> ByConstraint:
        return self.usage_by_replica(row).mean(axis=1)

    def shortfalls(self, row: Row) -> ByConstraint:
        """By how much each bound is missed, beyond what `unmet_tolerance` allows."""
        signs, bounds = row.system.shape.signs, row.system.bounds
        tolerated = bounds * (1 - signs * self.sweep.settings.unmet_tolerance)
        return signs * (tolerated - self.usage(row))

    def usage_noise(self, row: Row) -> ByConstraint:
        """The half-width of each usage's 95% interval."""
        return half_width(self.usage_by_replica(row))

    def is_unmet_by_noise(self, row: Row) -> bool:
        """Whether some bounds are missed, but each by less than its usage's interval."""
        shortfalls = self.shortfalls(row)
        missed = shortfalls > 0
        return bool(missed.any() and (shortfalls < self.usage_noise(row))[missed].all())

    def constraint_names(self, point: int) -> list[tuple[str, str]]:
        return self.systems[point].constraint_names(self.sweep.points[point].scenario.user_order())

    def headroom(self, point: int) -> verdict.Headroom:
        if (problem := self.problem(point)) not in self._headrooms:
            key = self.feasibility_key(point)
            stored = self.found(key).get("headroom", (0.0, np.inf))
            ends = stored if key else verdict.headroom(self.systems[point])
            self._headrooms[problem] = verdict.Headroom(*ends)
        return self._headrooms[problem]

    def settled(self, row: Row) -> float:
        """1 if the row reached its steady state, 0 if not, and NaN if that is not known."""
        record = self.store[row.key]
        matters = row.policy.reacts_to_backlog and row.system.shape.aoi_users
        if matters and has_growing_backlog(record, row.frames, row.warmup):
            return 0.0
        return float(record.get("settled", np.nan))  # a record of version 1 does not say

    def has_automatic_warmup(self, row: Row) -> bool:
        return self.sweep.points[row.point].scenario.warmup == "auto"

    def _is_missing(self, row: Row) -> bool:
        """Whether it must be computed: it is not stored, or its old record is lacking or wrong."""
        if not (record := self.store.get(row.key)):
            return True
        if self.has_automatic_warmup(row) and "settled" not in record:  # version 0.1.0 did not say
            return True
        is_from_before_0_4 = "backend" not in record
        is_corrected = is_from_before_0_4 and row.policy.missed_targets_before_0_4
        return is_corrected and bool((self.shortfalls(row) > 0).any())

    def missing_rows(self) -> list[Row]:
        return list(filter(self._is_missing, self.rows))

    def plan(self) -> list[tuple[Workers, list[Batch]]]:
        """The missing rows in batches, for each pool."""
        alike: dict[Hashable, list[Row]] = defaultdict(list)
        for row in {row.key: row for row in self.missing_rows()}.values():
            alike[program_of(row), row.frames, row.warmup].append(row)
        placed = [(placement.for_rollouts(self.pools, rows), rows) for rows in alike.values()]
        by_pool = [
            [row for own, rows in placed if own is pool for row in rows] for pool in self.pools
        ]
        return [
            (pool, plan_batches(method_choice.with_quickest_methods(rows, pool), pool))
            for pool, rows in zip(self.pools, by_pool, strict=True)
        ]
