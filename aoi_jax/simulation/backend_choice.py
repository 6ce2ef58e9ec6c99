"""Put a batch on the quickest back end that can be trusted with it."""

import functools
import operator
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax.compiler.graph import Unsupported
from aoi_jax.policies.base import user_code
from aoi_jax.simulation.backends import Backend, CpuLanes, GpuThreads, Xla
from aoi_jax.simulation.batch import Batch
from aoi_jax.storage.keys import Memo

_BACKENDS = {backend.name: backend for backend in (Xla, CpuLanes, GpuThreads)}
_CHECKED_SLOTS, _CHECKED_REPLICAS = 128, 48
compiled = Memo(64)


class _Compiled(NamedTuple):
    backend: type[Backend]
    code: Any
    warning: str = ""  # why it is not the back end that was asked for


def refusal(unsupported: str) -> str:
    """The end of a sentence that starts with the policy's name."""
    return f"runs on XLA, which is slower, because the compiler does not support {unsupported}."


def _agrees_with_xla(code: Any, batch: Batch) -> bool:
    """Compare a short stretch on this device. Only floats may differ, and only by rounding."""
    first_replicas = operator.itemgetter((..., slice(_CHECKED_REPLICAS)))
    keys, rollouts = jax.tree.map(first_replicas, (batch.keys, batch.rollouts))
    sample, results = batch._replace(keys=keys, rollouts=rollouts), []
    for backend in (GpuThreads(code, sample), Xla(Xla.compile(sample), sample)):
        backend.advance(0, -(-_CHECKED_SLOTS // batch.systems.shape.frame_length))
        results.append(jax.tree.leaves(backend.read()))
    return all(
        np.allclose(ours, theirs, rtol=1e-4, atol=1e-6, equal_nan=True)
        if ours.dtype.kind == "f"
        else np.array_equal(ours, theirs)
        for ours, theirs in zip(*results, strict=True)
    )


def _compile_for_gpu(batch: Batch) -> _Compiled:
    """The kernel has never been tested on a GPU, so each one has to earn its place."""
    try:
        if _agrees_with_xla(code := GpuThreads.compile(batch), batch):
            return _Compiled(GpuThreads, code)
        fault = "gave other results than XLA in a short trial"
    except Unsupported:
        raise
    except Exception as error:  # LLVM, XLA and the driver each have their own kinds
        fault = f"failed in a short trial ({user_code.one_line_summary(error)})"
    warning = f"runs on XLA, which is slower, because its GPU kernel {fault}."
    return _Compiled(Xla, Xla.compile(batch), warning)


def _compile(wanted: type[Backend], batch: Batch) -> _Compiled:
    try:
        if wanted is GpuThreads:
            return _compile_for_gpu(batch)
        return _Compiled(wanted, wanted.compile(batch))
    except Unsupported as reason:
        return _Compiled(Xla, Xla.compile(batch), refusal(str(reason)))


def load(batch: Batch, backend: str, policy_key: Hashable | None) -> tuple[Backend, str]:
    """The batch on its device, and a warning if the compiler refused it or failed.

    A scheduler that pools its rollouts always runs on XLA, which needs no warning.

    Batches of the same shapes share their code if their `policy_key` is equal and not None.
    """
    backend = "xla" if batch.static.couples_rollouts else backend
    build = functools.partial(_compile, _BACKENDS[backend], batch)
    arrays, structure = jax.tree.flatten(batch._replace(static=None))  # type: ignore[arg-type]
    types = tuple((array.shape, array.dtype) for array in arrays)
    key = policy_key, backend, jax.config.values["jax_default_device"], structure, types
    chosen, code, warning = build() if policy_key is None else compiled.get(key, build)
    return chosen(code, batch), warning
