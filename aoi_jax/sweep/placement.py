"""Whether the CPU or a GPU is expected to be faster for a piece of work.

The launches are counted from compiled programs, and the CPU's times are measured. The GPU's times
are assumptions, which docs/gpu.md explains: none of this has run on one.
"""

from collections.abc import Sequence

from aoi_jax.model.shape import Shape
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum.constrained import SOLVES_ON_A_GPU, optimum_bytes
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.memory import least_bytes
from aoi_jax.sweep.plan import VECTOR_REPLICAS
from aoi_jax.sweep.rows import Row

_LAUNCH_SECONDS = 5e-6
_XLA_LAUNCHES = 20  # for a slot of rollouts
_THREAD_SECONDS = 5e-7  # for a user and slot, in the compiled kernel
_GPU_IN_CORES = 100  # once it is full
_EXTRA_COMPILE_SECONDS = 5
_USER_SLOT_SECONDS = 1.5e-9
_BACKUP_SECONDS, _BACKUP_LAUNCHES, _BACKUPS_PER_SLOT = 2e-9, 10, 1000  # the first is for one state


def _faster(
    pools: Sequence[Workers], steps: float, latency: float, seconds: float, parts: float
) -> Workers:
    """For `steps` in sequence. Each takes one core `seconds`, and can be cut into `parts`.

    A GPU needs `latency` seconds for a step, however little there is to do in it.
    """
    cpu, gpu = pools
    on_cpu = steps * seconds / min(cpu.size, max(parts, 1))
    on_gpu = steps * (latency + seconds / _GPU_IN_CORES / gpu.size)
    return gpu if on_gpu + _EXTRA_COMPILE_SECONDS < on_cpu else cpu


def for_rollouts(pools: Sequence[Workers], rows: Sequence[Row]) -> Workers:
    """For rows of one policy, shape and length, which can run side by side."""
    shape, first = rows[0].system.shape, rows[0]
    if (
        len(pools) == 1
        or least_bytes(first.policy, shape, first.replicas, True) > pools[1].job_memory
    ):
        return pools[0]
    needs, rollouts = first.policy.footprint(shape, False), len(rows) * first.replicas
    on_xla = pools[1].backend_for(first.policy.footprint(shape, True).needs_xla) == "xla"
    latency = _XLA_LAUNCHES * _LAUNCH_SECONDS if on_xla else shape.users * _THREAD_SECONDS
    seconds = rollouts * (shape.users * _USER_SLOT_SECONDS + needs.seconds)
    slots = (first.warmup + first.frames) * shape.frame_length
    return _faster(pools, slots, latency, seconds, rollouts / VECTOR_REPLICAS)


def for_optima(pools: Sequence[Workers], shape: Shape, count: int) -> Workers:
    if len(pools) == 1 or optimum_bytes(shape) > pools[1].job_memory:
        return pools[0]
    rounds = -(-count // SOLVES_ON_A_GPU)
    steps = _BACKUPS_PER_SLOT * shape.frame_length
    seconds = Grid.reachable(shape).states * _BACKUP_SECONDS
    return _faster(
        pools, steps, rounds * _BACKUP_LAUNCHES * _LAUNCH_SECONDS, count * seconds, count
    )


def for_training(pools: Sequence[Workers]) -> Workers:
    """A step is wide by design, and takes a CPU core as long as 500 launches."""
    return pools[-1]
