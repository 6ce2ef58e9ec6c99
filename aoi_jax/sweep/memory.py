"""Estimate how much memory the parts of a sweep need, before anything is allocated."""

from collections.abc import Iterable

from aoi_jax.model.shape import Shape
from aoi_jax.policies.base.planner import Planner
from aoi_jax.simulation.control_variate import control_bytes
from aoi_jax.simulation.run import bytes_per_rollout, histogram_bytes
from aoi_jax.simulation.tally import CHECKPOINTS
from aoi_jax.sweep.execution.workers import Need
from aoi_jax.sweep.loading import Sweep

_COPIES_OF_RESULTS = 3  # in the records, in the dataset and in its file
_BYTES_PER_NUMBER = 8
_OVERHEAD_BYTES_PER_ROW = 8000


def batch_need(
    policy: Planner,
    shape: Shape,
    replicas: int,
    on_gpu: bool,
    width: int,
    chunk_size: int,
    is_controlled: bool = False,
) -> Need:
    """Return the memory for a batch of `width` rows, which runs `chunk_size` replicas at a time.

    Besides the running rollouts, the host holds the counts of the replicas that are done, which
    wait for the rest of their row, and the copies that are made when one row is summarised.
    """
    footprint = policy.footprint(shape, on_gpu)
    rollouts = width * chunk_size
    on_host, on_device = bytes_per_rollout(shape)
    policy_bytes = footprint.fixed + width * footprint.per_point + rollouts * footprint.per_rollout
    if is_controlled:
        to_solve, per_point = control_bytes(shape)
        policy_bytes += to_solve + width * per_point
    waiting = width * (replicas // 3)
    summarising = 2 * replicas
    host = policy_bytes + (rollouts + waiting + summarising) * on_host
    # A running rollout's histograms are copied twice. One that is done has a copy that waits, and
    # one more while its row is summarised.
    host += (
        3 * rollouts + width * (replicas - min(chunk_size, replicas)) + replicas
    ) * histogram_bytes(shape)
    on_device += 2 * histogram_bytes(shape)
    working = rollouts * footprint.working
    if on_gpu:
        return Need(host, gpu=policy_bytes + working + rollouts * on_device)
    return Need(host + working)


def min_batch_need(policy: Planner, shape: Shape, replicas: int, on_gpu: bool) -> Need:
    """Return the memory for the smallest batch: one row, with as few replicas at once as it can."""
    chunk_size = policy.footprint(shape, on_gpu).fixed_replicas or 1
    return batch_need(policy, shape, replicas, on_gpu, 1, chunk_size)


def _numbers_per_row(shape: Shape, replicas: int) -> int:
    by_replica = 9 * shape.users * replicas
    age_histograms = (3 * shape.aoi_users + 1) * len(shape.ages)
    schedule_shares = 2 * shape.frame_length * shape.users
    by_checkpoint = 4 * CHECKPOINTS * (shape.deadline_users + 1)
    return by_replica + age_histograms + schedule_shares + by_checkpoint


def result_bytes(sweep: Sweep, shapes: Iterable[Shape]) -> int:
    """Return the bytes for all rows' results. The dataset pads every row to the largest one."""
    replicas = max(point.scenario.replicas for point in sweep.points)
    numbers = max(_numbers_per_row(shape, replicas) for shape in shapes)
    row_bytes = _COPIES_OF_RESULTS * _BYTES_PER_NUMBER * numbers + _OVERHEAD_BYTES_PER_ROW
    return len(sweep.points) * len(sweep.policies) * row_bytes
