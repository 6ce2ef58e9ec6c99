"""From the rows still to be run to batches that fit in memory."""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterable
from math import ceil
from typing import NamedTuple

from aoi_jax.execution.workers import Workers
from aoi_jax.model.identity import identity
from aoi_jax.sweep.memory import batch_bytes, least_bytes
from aoi_jax.sweep.rows import Row

# Users times rollouts in a batch: what fits in a core's cache, or what fills a GPU.
_BATCH_WIDTH = {"cpu": 4096}
_ACCELERATOR_WIDTH = 2**19
_VECTOR_REPLICAS = 32  # fewer replicas than this waste the vector units


class Batch(NamedTuple):
    """Rows that run together, `chunk` replicas at a time.

    A short batch is padded to `width` rows, so that it shares the others' compiled code.
    """

    rows: list[Row]
    width: int
    chunk: int
    memory: int

    @property
    def chunks(self) -> list[range]:
        starts = range(0, self.rows[0].replicas, self.chunk)
        return [range(start, start + self.chunk) for start in starts]


class Plan(NamedTuple):
    batches: list[Batch]
    at_once: int
    spare_bytes: int  # for each running batch's caches


def _batch_size(
    rows: int, tables: int, example: Row, workers: int, memory: int, platform: str
) -> tuple[int, int, int]:
    """The points, replicas and bytes of a batch. The rows need `tables` different pfDPP tables."""
    shape, replicas = example.system.shape, example.replicas
    needs = example.policy.footprint(shape)
    size = functools.partial(batch_bytes, needs, shape, replicas)
    if needs.fixed_replicas:
        return 1, needs.fixed_replicas, size(1, needs.fixed_replicas)
    rollouts = max(_BATCH_WIDTH.get(platform, _ACCELERATOR_WIDTH) // shape.users, _VECTOR_REPLICAS)
    # Points share their replicas' random draws, so several points with fewer replicas are cheaper.
    chunks = ceil(replicas / max(rollouts // min(rows, 8), _VECTOR_REPLICAS))
    while size(1, ceil(replicas / chunks)) > memory and chunks < replicas:
        chunks = min(2 * chunks, replicas)
    points = min(rows, max(1, rollouts // ceil(replicas / chunks)))
    while points > 1 and size(points, ceil(replicas / chunks)) > memory:
        points //= 2
    batches = ceil(rows / points)
    # Share a short sweep out evenly among the workers.
    if batches * chunks % workers and batches * chunks < 4 * workers:
        many_replicas = replicas >= chunks * workers * _VECTOR_REPLICAS
        if tables > 1 or not many_replicas:
            batches = min(rows, ceil(batches / workers) * workers)
        if batches * chunks % workers and (batches * chunks < workers or many_replicas):
            chunks = min(replicas, chunks * workers)
    points, chunk = ceil(rows / batches), ceil(replicas / chunks)
    return points, chunk, size(points, chunk)


def _least_bytes(row: Row) -> int:
    return least_bytes(row.policy.footprint(row.system.shape), row.system.shape, row.replicas)


def plan_batches(rows: Iterable[Row], workers: Workers) -> Plan:
    """Every batch of one policy and shape has the same size, so it is compiled once."""
    groups: dict[Hashable, dict[Hashable, list[Row]]] = defaultdict(lambda: defaultdict(list))
    table_of = {}
    for row in {row.key: row for row in rows}.values():
        program = row.label, row.code, row.system.shape, row.replicas
        groups[program][row.frames, row.seed].append(row)
        table_of[row.key] = identity(row.system, ignoring=("V", "bound"))
    examples = [next(iter(group.values()))[0] for group in groups.values()]
    at_once = workers.room_for(max(map(_least_bytes, examples), default=1))
    memory, batches = workers.memory // at_once, []
    for group, example in zip(groups.values(), examples, strict=True):
        tables = len({table_of[row.key] for runs in group.values() for row in runs})
        most, share = max(map(len, group.values())), ceil(at_once / len(group))
        width, *size = _batch_size(most, tables, example, share, memory, workers.platform)
        for runs in group.values():
            runs.sort(key=lambda row: table_of[row.key])
            starts = range(0, len(runs), width)
            batches += [Batch(runs[start : start + width], width, *size) for start in starts]
    largest = max((batch.memory for batch in batches), default=0)
    return Plan(batches, at_once, max(0, memory - largest))
