"""How much memory the parts of a sweep need, estimated before anything is allocated."""

from collections.abc import Iterable

from aoi_jax.model.system import Shape
from aoi_jax.policies._interface import Footprint
from aoi_jax.simulation.rollout import CHECKPOINTS, bytes_per_rollout
from aoi_jax.sweep.config import Config


def _row_bytes(shape: Shape, replicas: int) -> int:
    """To hold and summarise all of a row's counts."""
    return 2 * replicas * bytes_per_rollout(shape)


def batch_bytes(needs: Footprint, shape: Shape, points: int, chunk: int, replicas: int) -> int:
    per_point = (
        needs.per_point
        + chunk * needs.per_rollout
        + (chunk + replicas // 3) * bytes_per_rollout(shape)
    )
    return needs.fixed + points * per_point + _row_bytes(shape, replicas)


def least_bytes(needs: Footprint, shape: Shape, replicas: int) -> int:
    return batch_bytes(needs, shape, 1, needs.fixed_replicas or 1, replicas)


def result_bytes(config: Config, shapes: Iterable[Shape]) -> int:
    """The records, the dataset that pads them all to the largest, and its file."""
    replicas = max(point.scenario.replicas for point in config._points)
    numbers = max(
        3 * shape.users * replicas
        + 2 * shape.aoi_users * shape.max_age
        + 2 * shape.frame_length * shape.users
        + 4 * CHECKPOINTS * (shape.deadline_users + 1)
        for shape in shapes
    )
    return len(config._points) * len(config._entrants) * (3 * 8 * numbers + 8000)
