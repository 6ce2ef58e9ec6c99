"""Choose the CPU or a GPU for a piece of work. The rule: a GPU gets only work that fills it.

`pools` is always one pool of workers, which then gets everything, or the CPU's and the GPUs'.
"""

from collections.abc import Sequence

from aoi_jax.compiler.runtime import NUMBERS_THAT_FILL_A_GPU
from aoi_jax.model.shape import Shape
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum.constrained import GPU_BATCH_SIZE, optimum_bytes
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.plan import Batch, plan_batches
from aoi_jax.sweep.rows import Row

# The kernel has a rollout in each thread. A small GPU holds about this many at once.
_ROLLOUTS_THAT_FILL_A_GPU = 30_000


def _fills_a_gpu(batch: Batch) -> bool:
    rollouts = batch.width * batch.chunk_size
    if batch.backend == "ptx":
        return rollouts >= _ROLLOUTS_THAT_FILL_A_GPU
    shape = batch.rows[0].system.shape
    footprint = batch.rows[0].policy.footprint(shape, on_gpu=True)
    solves_frames = footprint.needs_xla and footprint.states > 0
    numbers_per_rollout = footprint.states if solves_frames else shape.users
    return rollouts * numbers_per_rollout >= NUMBERS_THAT_FILL_A_GPU


def for_rollouts(pools: Sequence[Workers], rows: Sequence[Row]) -> Workers:
    """Return the pool for rows of one policy, shape and length, which can run side by side."""
    if len(pools) == 1:
        return pools[0]
    cpu, gpu = pools
    batch, *_ = plan_batches(rows, gpu)
    return gpu if gpu.has_room_for(batch.need) and _fills_a_gpu(batch) else cpu


def optima_side_by_side(workers: Workers, shape: Shape) -> int:
    """Return how many optima of one shape a worker solves at once."""
    most = GPU_BATCH_SIZE if workers.on_gpu else 1
    return max(1, min(most, workers.solver_memory // optimum_bytes(shape)))


def for_optima(pools: Sequence[Workers], shape: Shape, count: int) -> Workers:
    """Return the pool for `count` optima of systems of one shape."""
    if len(pools) == 1:
        return pools[0]
    cpu, gpu = pools
    numbers = min(count, optima_side_by_side(gpu, shape)) * Grid.reachable(shape).states
    fits = optimum_bytes(shape) <= gpu.solver_memory
    return gpu if fits and numbers >= NUMBERS_THAT_FILL_A_GPU else cpu
