"""Choose the CPU or a GPU for a piece of work, by which is expected to be faster.

`pools` is always one pool of workers, which then gets everything, or the CPU's and the GPUs'.

The numbers of kernel launches are counted from compiled programs, and the CPU's times are measured.
The GPU's times are assumptions, which docs/contributing/compiler.md explains. None of this has run
on a GPU.
"""

from collections.abc import Sequence
from math import ceil

from aoi_jax.model.shape import Shape
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum.constrained import GPU_BATCH_SIZE, optimum_bytes
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.memory import min_batch_bytes
from aoi_jax.sweep.plan import REPLICAS_PER_VECTOR
from aoi_jax.sweep.rows import Row

_CORES_PER_FULL_GPU = 100  # a GPU with no idle threads does the work of this many CPU cores
_GPU_EXTRA_COMPILE_SECONDS = 5
_SECONDS_PER_LAUNCH = 5e-6

# Rollouts:
_CPU_SECONDS_PER_USER_SLOT = 1.5e-9
_GPU_THREAD_SECONDS_PER_USER_SLOT = 5e-7  # in the compiled kernel
_XLA_LAUNCHES_PER_SLOT = 20

# Optima, which are found by Bellman backups:
_CPU_SECONDS_PER_STATE_BACKUP = 2e-9
_LAUNCHES_PER_BACKUP = 10
_BACKUPS_PER_SLOT = 1000  # how often one solve backs up each slot of the frame


def _faster_pool(
    pools: Sequence[Workers], steps: float, core_seconds: float, parts: float, gpu_latency: float
) -> Workers:
    """Return the pool that should be the first to finish some steps, which run one after another.

    Args:
        pools: The CPU's pool and the GPUs'.
        steps: The number of steps.
        core_seconds: The time that one CPU core needs for a step.
        parts: How many cores can share a step.
        gpu_latency: The seconds that a GPU needs for a step, however little work it holds.
    """
    cpu, gpu = pools
    cpu_seconds = steps * core_seconds / min(cpu.size, max(parts, 1))
    gpu_seconds = steps * (gpu_latency + core_seconds / _CORES_PER_FULL_GPU / gpu.size)
    return gpu if gpu_seconds + _GPU_EXTRA_COMPILE_SECONDS < cpu_seconds else cpu


def for_rollouts(pools: Sequence[Workers], rows: Sequence[Row]) -> Workers:
    """Return the pool for rows of one policy, shape and length, which can run side by side."""
    if len(pools) == 1:
        return pools[0]
    cpu, gpu = pools
    example = rows[0]
    policy = example.policy
    shape = example.system.shape
    if min_batch_bytes(policy, shape, example.replicas, on_gpu=True) > gpu.job_memory:
        return cpu
    if gpu.backend_for(policy.footprint(shape, on_gpu=True).needs_xla) == "xla":
        gpu_latency = _XLA_LAUNCHES_PER_SLOT * _SECONDS_PER_LAUNCH
    else:
        gpu_latency = shape.users * _GPU_THREAD_SECONDS_PER_USER_SLOT
    rollouts = len(rows) * example.replicas
    policy_seconds = policy.footprint(shape, on_gpu=False).seconds
    return _faster_pool(
        pools,
        steps=(example.warmup + example.frames) * shape.frame_length,
        core_seconds=rollouts * (shape.users * _CPU_SECONDS_PER_USER_SLOT + policy_seconds),
        parts=rollouts / REPLICAS_PER_VECTOR,
        gpu_latency=gpu_latency,
    )


def for_optima(pools: Sequence[Workers], shape: Shape, count: int) -> Workers:
    """Return the pool for `count` optima of systems of one shape."""
    if len(pools) == 1:
        return pools[0]
    cpu, gpu = pools
    if optimum_bytes(shape) > gpu.job_memory:
        return cpu
    gpu_rounds = ceil(count / GPU_BATCH_SIZE)
    backup_seconds = Grid.reachable(shape).states * _CPU_SECONDS_PER_STATE_BACKUP
    return _faster_pool(
        pools,
        steps=_BACKUPS_PER_SLOT * shape.frame_length,
        core_seconds=count * backup_seconds,
        parts=count,
        gpu_latency=gpu_rounds * _LAUNCHES_PER_BACKUP * _SECONDS_PER_LAUNCH,
    )


def for_training(pools: Sequence[Workers]) -> Workers:
    """Return the GPUs' pool, if there is one.

    A training step works on large arrays, and takes a CPU core as long as 500 kernel launches.
    """
    return pools[-1]
