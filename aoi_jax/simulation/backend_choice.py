"""Load a batch on the back end that was asked for, or on XLA if that one cannot run it."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax.compiler.code_cache import code_cache
from aoi_jax.compiler.graph import Unsupported
from aoi_jax.policies.base import user_code
from aoi_jax.simulation.backends import Backend, CpuLanes, GpuThreads, Xla
from aoi_jax.simulation.batch import BatchArrays

_BACKENDS = {backend.name: backend for backend in (Xla, CpuLanes, GpuThreads)}

# The size of the trial run in which a GPU kernel is compared with XLA.
_TRIAL_SLOTS = 128
_TRIAL_REPLICAS = 48


class _Compiled(NamedTuple):
    """Compiled code, and the back end that runs it."""

    backend: type[Backend]
    code: Any
    warning: str = ""  # Why this is not the back end that was asked for, if it is not.


def unsupported_warning(operation: str) -> str:
    """Say that the compiler refuses an operation. The caller puts the policy's name in front."""
    return f"runs on XLA, which is slower, because the compiler does not support {operation}."


def _agrees_with_xla(gpu_code: Any, batch: BatchArrays) -> bool:
    """Whether a short run gives XLA's results. Only floats may differ, and only by rounding."""
    keys, rollouts = jax.tree.map(
        lambda array: array[..., :_TRIAL_REPLICAS], (batch.keys, batch.rollouts)
    )
    sample = batch._replace(keys=keys, rollouts=rollouts)
    frames = -(-_TRIAL_SLOTS // batch.systems.shape.frame_length)  # The quotient is rounded up.
    results = []
    for backend in (GpuThreads(gpu_code, sample), Xla(Xla.compile(sample), sample)):
        backend.advance(0, frames)
        results.append(jax.tree.leaves(backend.read()))

    def agree(from_kernel: np.ndarray, from_xla: np.ndarray) -> bool:
        if from_kernel.dtype.kind == "f":
            return np.allclose(from_kernel, from_xla, rtol=1e-4, atol=1e-6, equal_nan=True)
        return np.array_equal(from_kernel, from_xla)

    return all(agree(*pair) for pair in zip(*results, strict=True))


def _compile_for_gpu(batch: BatchArrays) -> _Compiled:
    """Compile a GPU kernel, and use it only if it agrees with XLA in a short trial.

    The trial is needed because the compiler's GPU code has never been tested on a real GPU.
    """
    try:
        code = GpuThreads.compile(batch)
        if _agrees_with_xla(code, batch):
            return _Compiled(GpuThreads, code)
        problem = "gave other results than XLA in a short trial"
    except Unsupported:
        raise
    except Exception as error:  # LLVM, XLA and the driver each raise their own types.
        problem = f"failed in a short trial ({user_code.one_line_summary(error)})"
    warning = f"runs on XLA, which is slower, because its GPU kernel {problem}."
    return _Compiled(Xla, Xla.compile(batch), warning)


def _compile(backend: type[Backend], batch: BatchArrays) -> _Compiled:
    """Compile for a back end, or for XLA if the rollout has an operation that it does not know."""
    try:
        if backend is GpuThreads:
            return _compile_for_gpu(batch)
        return _Compiled(backend, backend.compile(batch))
    except Unsupported as operation:
        return _Compiled(Xla, Xla.compile(batch), unsupported_warning(str(operation)))


def load(batch: BatchArrays, backend: str, policy_key: Hashable | None) -> tuple[Backend, str]:
    """Compile a batch, and put it on its device.

    Args:
        batch: The rollouts to run.
        backend: The name of the back end to try. A scheduler whose rollouts work together always
            runs on XLA instead, without a warning.
        policy_key: Batches of the same shapes share their compiled code if this is equal. With
            None, the code is compiled anew and is not kept.

    Returns:
        The loaded batch, and a warning if our compiler refused it or failed, or else "".
    """
    if batch.static.couples_rollouts:
        backend = Xla.name
    compile_batch = functools.partial(_compile, _BACKENDS[backend], batch)
    if policy_key is None:
        chosen = compile_batch()
    else:
        arrays, structure = jax.tree.flatten(batch._replace(static=None))  # type: ignore[arg-type]
        array_types = tuple((array.shape, array.dtype) for array in arrays)
        device = jax.config.values["jax_default_device"]
        chosen = code_cache.get(
            (policy_key, backend, device, structure, array_types), compile_batch
        )
    return chosen.backend(chosen.code, batch), chosen.warning
