"""Choose the fastest of pfDPP's methods for each group of rows that could share a table.

A table takes time to build and then makes each decision cheap, so the choice depends on how much
work shares it. All methods give the same digits, so the choice is no part of a row's key.
"""

from collections.abc import Hashable, Iterable, Iterator

from aoi_jax.model.identity import frame_table_key
from aoi_jax.policies.pfdpp import PfDPP
from aoi_jax.policies.pfdpp.method_costs import RowWorkload
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.grouping import group_by
from aoi_jax.sweep.memory import min_batch_need
from aoi_jax.sweep.rows import Row


def with_fastest_methods(rows: Iterable[Row], workers: Workers) -> Iterator[Row]:
    """Yield the rows, group by group, each with its policy's fastest variant if that fits.

    On a GPU the rows keep the method that was assumed when they were placed there.
    """

    def group_key(row: Row) -> Hashable:
        has_choice = isinstance(row.policy, PfDPP) and not workers.on_gpu
        return id(row.policy), frame_table_key(row.system) if has_choice else None

    for group in group_by(rows, group_key).values():
        policy, shape = group[0].policy, group[0].system.shape
        if isinstance(policy, PfDPP) and not workers.on_gpu:
            workloads = [RowWorkload(row.system, row.frames_to_run, row.replicas) for row in group]
            fastest = policy.fastest_variant(workloads)
            max_replicas = max(row.replicas for row in group)
            if workers.has_room_for(min_batch_need(fastest, shape, max_replicas, on_gpu=False)):
                group = [row._replace(policy=fastest) for row in group]
        yield from group
