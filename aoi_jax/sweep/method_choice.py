"""Choose pfDPP's method for the rows that could share a table. No method changes a digit."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator

from aoi_jax.model.identity import system_key
from aoi_jax.policies.base.planner import RowWorkload
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.memory import least_bytes
from aoi_jax.sweep.rows import Row


def with_quickest_methods(rows: Iterable[Row], workers: Workers) -> Iterator[Row]:
    """A GPU keeps the method that its placement assumed."""
    alike: dict[Hashable, list[Row]] = defaultdict(list)
    for row in rows:
        chooses = not workers.on_gpu and hasattr(row.policy, "method")
        alike[id(row.policy), chooses and system_key(row.system, ("V", "bound"))].append(row)
    for group in alike.values():
        work = [RowWorkload(row.system, row.warmup + row.frames, row.replicas) for row in group]
        policy, shape = group[0].policy.fastest_variant(work), group[0].system.shape
        size = least_bytes(policy, shape, max(own.replicas for own in work), False)
        usable = not workers.on_gpu and size <= workers.job_memory
        yield from (row._replace(policy=policy) if usable else row for row in group)
