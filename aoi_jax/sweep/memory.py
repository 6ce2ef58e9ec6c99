"""How much memory the parts of a sweep need, estimated before anything is allocated."""

from collections.abc import Iterable

from aoi_jax.config.loading import Sweep
from aoi_jax.model.shape import Shape
from aoi_jax.scheduling.planner import Footprint
from aoi_jax.simulation.rollout import CHECKPOINTS, bytes_per_rollout


def batch_bytes(needs: Footprint, shape: Shape, replicas: int, points: int, chunk: int) -> int:
    """To run `chunk` of each point's replicas, keep the others' counts, and summarise a row."""
    each = bytes_per_rollout(shape)
    per_point = needs.per_point + chunk * needs.per_rollout + (chunk + replicas // 3) * each
    return needs.fixed + points * per_point + 2 * replicas * each


def least_bytes(needs: Footprint, shape: Shape, replicas: int) -> int:
    return batch_bytes(needs, shape, replicas, 1, needs.fixed_replicas or 1)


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
