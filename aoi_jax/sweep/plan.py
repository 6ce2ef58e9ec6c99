"""From the rows still to be run to batches that fit in memory."""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterable
from math import ceil
from typing import NamedTuple

from aoi_jax.model.identity import system_key
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.memory import batch_bytes, least_bytes
from aoi_jax.sweep.rows import Row

# Users times rollouts in a batch: what fits in a core's cache, or what fills a GPU.
_CPU_WIDTH, _GPU_WIDTH = 4096, 2**19
VECTOR_REPLICAS = 16  # the lanes of the widest vector units


class Batch(NamedTuple):
    """Rows that run together, `chunk` replicas at a time.

    A short batch is padded to `width` rows, so that it shares the others' compiled code.
    """

    rows: list[Row]
    width: int
    chunk: int
    memory: int
    seeds: int  # 1 if all rows share their seed, else `width`
    on_gpu: bool
    backend: str
    spare_bytes: int = 0  # for its caches

    @property
    def chunks(self) -> list[range]:
        starts = range(0, self.rows[0].replicas, self.chunk)
        return [range(start, start + self.chunk) for start in starts]


def _batch_size(
    rows: int, tables: int, example: Row, workers: int, memory: int, on_gpu: bool
) -> tuple[int, int, int]:
    """The points, replicas and bytes of a batch. The rows need `tables` different pfDPP tables."""
    shape, replicas = example.system.shape, example.replicas
    needs = example.policy.footprint(shape, on_gpu)
    size = functools.partial(batch_bytes, example.policy, shape, replicas, on_gpu)
    if needs.fixed_replicas:
        return 1, needs.fixed_replicas, size(1, needs.fixed_replicas)
    rollouts = max((_GPU_WIDTH if on_gpu else _CPU_WIDTH) // shape.users, VECTOR_REPLICAS)
    # Points share their replicas' random draws, so several points with fewer replicas are cheaper.
    chunks = ceil(replicas / max(rollouts // min(rows, 8), VECTOR_REPLICAS))
    while size(1, ceil(replicas / chunks)) > memory and chunks < replicas:
        chunks = min(2 * chunks, replicas)
    points = min(rows, max(1, rollouts // ceil(replicas / chunks)))
    while points > 1 and size(points, ceil(replicas / chunks)) > memory:
        points //= 2
    batches = ceil(rows / points)
    # Share a short sweep out evenly among the workers.
    if batches * chunks % workers and batches * chunks < 4 * workers:
        many_replicas = replicas >= chunks * workers * VECTOR_REPLICAS
        if tables > 1 or not many_replicas:
            batches = min(rows, ceil(batches / workers) * workers)
        if batches * chunks % workers and (batches * chunks < workers or many_replicas):
            chunks = min(replicas, chunks * workers)
    points, chunk = ceil(rows / batches), ceil(replicas / chunks)
    whole_vectors = VECTOR_REPLICAS * ceil(chunk / VECTOR_REPLICAS)
    if VECTOR_REPLICAS < chunk < replicas and size(points, whole_vectors) <= memory:
        chunk = whole_vectors
    return points, chunk, size(points, chunk)


def program_of(row: Row) -> Hashable:
    """Rows for which this is equal can share their compiled code."""
    return row.label, row.code, row.policy.variant, row.system.shape, row.replicas


def plan_batches(rows: Iterable[Row], workers: Workers) -> list[Batch]:
    """Every batch of one policy and shape has the same size, so it is compiled once."""
    groups: dict[Hashable, dict[Hashable, list[Row]]] = defaultdict(lambda: defaultdict(list))
    table_of, on_gpu = {}, workers.on_gpu
    for row in rows:
        # On a CPU, sharing a seed's draws matters more than width.
        groups[program_of(row)][row.frames, row.warmup, None if on_gpu else row.seed].append(row)
        table_of[row.key] = system_key(row.system, ignoring=("V", "bound"))
    examples = [next(iter(group.values()))[0] for group in groups.values()]
    least = (least_bytes(row.policy, row.system.shape, row.replicas, on_gpu) for row in examples)
    at_once, batches = workers.room_for(max(least, default=1)), []
    memory = min(workers.memory // at_once, workers.job_memory)
    for group, example in zip(groups.values(), examples, strict=True):
        tables = len({table_of[row.key] for runs in group.values() for row in runs})
        most, share = max(map(len, group.values())), ceil(at_once / len(group))
        width, chunk, size = _batch_size(most, tables, example, share, memory, on_gpu)
        backend = workers.backend_for(
            example.policy.footprint(example.system.shape, on_gpu).needs_xla
        )
        for runs in group.values():
            runs.sort(key=lambda row: table_of[row.key])
            seeds = 1 if len({row.seed for row in runs}) == 1 else width
            parts = (runs[start : start + width] for start in range(0, len(runs), width))
            batches += [Batch(part, width, chunk, size, seeds, on_gpu, backend) for part in parts]
    spare = max(0, memory - max((batch.memory for batch in batches), default=0))
    return [batch._replace(spare_bytes=spare) for batch in batches]
