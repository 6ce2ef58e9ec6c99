"""From the rows still to be run to batches that fit in memory."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from aoi_jax.model.system import identity
from aoi_jax.sweep.memory import batch_bytes, least_bytes
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.workers import Workers

# Users times rollouts in a batch: what fits in a core's cache, or what fills a GPU.
_BATCH_WIDTH = {"cpu": 4096}
_ACCELERATOR_WIDTH = 2**19
_VECTOR_REPLICAS = 32  # fewer replicas than this waste the vector units


class Batch(NamedTuple):
    """Rows that run together, `chunk` replicas at a time, padded to `width` to
    share compiled code."""

    rows: list[Row]
    width: int
    chunk: int
    memory: int

    @property
    def chunks(self) -> list[range]:
        return [
            range(start, start + self.chunk)
            for start in range(0, self.rows[0].replicas, self.chunk)
        ]


class Plan(NamedTuple):
    batches: list[Batch]
    at_once: int
    spare_bytes: int  # for each running batch's caches


def _batch_size(
    rows: int, tables: int, example: Row, workers: int, memory: int, platform: str
) -> tuple[int, int]:
    """Points and replicas in a batch. `tables` counts the systems that differ in
    more than V and targets."""
    shape, replicas, needs = (
        example.system.shape,
        example.replicas,
        example.policy._footprint(example.system.shape),
    )
    if needs.fixed_replicas:
        return 1, needs.fixed_replicas
    rollouts = max(_BATCH_WIDTH.get(platform, _ACCELERATOR_WIDTH) // shape.users, _VECTOR_REPLICAS)
    # Points share their replicas' random draws, so several points with fewer replicas are cheaper.
    chunks = math.ceil(replicas / max(rollouts // min(rows, 8), _VECTOR_REPLICAS))
    while (
        batch_bytes(needs, shape, 1, math.ceil(replicas / chunks), replicas) > memory
        and chunks < replicas
    ):
        chunks = min(2 * chunks, replicas)
    points = min(rows, max(1, rollouts // math.ceil(replicas / chunks)))
    while (
        points > 1
        and batch_bytes(needs, shape, points, math.ceil(replicas / chunks), replicas) > memory
    ):
        points //= 2
    batches = math.ceil(rows / points)
    if (
        batches * chunks % workers and batches * chunks < 4 * workers
    ):  # share a short sweep out evenly
        if tables > 1 or replicas < chunks * workers * _VECTOR_REPLICAS:
            batches = min(rows, math.ceil(batches / workers) * workers)
        if batches * chunks % workers and (
            batches * chunks < workers or replicas >= chunks * workers * _VECTOR_REPLICAS
        ):
            chunks = min(replicas, chunks * workers)
    return math.ceil(rows / batches), math.ceil(replicas / chunks)


def plan_batches(rows: Iterable[Row], workers: Workers) -> Plan:
    """Every batch of one policy and shape has the same size, so it is compiled once."""
    groups: dict[Hashable, dict[Hashable, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in {row.key: row for row in rows}.values():
        groups[row.label, row.code, row.system.shape, row.replicas][row.frames, row.seed].append(
            row
        )
    examples = [next(iter(group.values()))[0] for group in groups.values()]
    largest = max(
        (
            least_bytes(row.policy._footprint(row.system.shape), row.system.shape, row.replicas)
            for row in examples
        ),
        default=1,
    )
    at_once = max(1, min(workers.size, workers.memory // largest))
    memory, batches = workers.memory // at_once, []
    for group, example in zip(groups.values(), examples, strict=True):
        table_of = {
            row.key: identity(row.system, ignoring=("V", "target"))
            for runs in group.values()
            for row in runs
        }
        share = math.ceil(at_once / len(group))
        points, chunk = _batch_size(
            max(map(len, group.values())),
            len(set(table_of.values())),
            example,
            share,
            memory,
            workers.platform,
        )
        size = batch_bytes(
            example.policy._footprint(example.system.shape),
            example.system.shape,
            points,
            chunk,
            example.replicas,
        )
        for runs in group.values():
            runs.sort(key=lambda row: table_of[row.key])
            batches += [
                Batch(runs[start : start + points], points, chunk, size)
                for start in range(0, len(runs), points)
            ]
    return Plan(
        batches, at_once, max(0, memory - max((batch.memory for batch in batches), default=0))
    )
