"""How much memory the parts of a sweep need, estimated before anything is allocated."""

from collections.abc import Iterable

from aoi_jax.model.shape import Shape
from aoi_jax.policies.base.planner import Planner
from aoi_jax.simulation.run import bytes_per_rollout
from aoi_jax.simulation.tally import CHECKPOINTS
from aoi_jax.sweep.loading import Sweep


def batch_bytes(
    policy: Planner, shape: Shape, replicas: int, on_gpu: bool, points: int, chunk: int
) -> int:
    """To run `chunk` of each point's replicas, keep the others' counts, and summarise a row."""
    needs, each = policy.footprint(shape, on_gpu), bytes_per_rollout(shape)
    running = needs.per_rollout + each
    per_point = needs.per_point + chunk * running + replicas // 3 * each
    return needs.fixed + points * per_point + 2 * replicas * each


def least_bytes(policy: Planner, shape: Shape, replicas: int, on_gpu: bool) -> int:
    chunk = policy.footprint(shape, on_gpu).fixed_replicas or 1
    return batch_bytes(policy, shape, replicas, on_gpu, 1, chunk)


def result_bytes(sweep: Sweep, shapes: Iterable[Shape]) -> int:
    """The records, the dataset that pads them all to the largest, and its file."""
    replicas = max(point.scenario.replicas for point in sweep.points)
    numbers = max(
        3 * shape.users * replicas
        + 2 * shape.aoi_users * shape.max_age
        + 2 * shape.frame_length * shape.users
        + 4 * CHECKPOINTS * (shape.deadline_users + 1)
        for shape in shapes
    )
    return len(sweep.points) * len(sweep.policies) * (3 * 8 * numbers + 8000)
