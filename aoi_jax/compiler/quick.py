"""Let the compiler stand in for XLA where compiling would take longer than running.

For a small solve, XLA takes about a second to compile what then runs for a few milliseconds. The
compiler takes a third of that, and its code, with one lane, runs at about half XLA's speed. The two
round differently, so a caller has to ask for this, and must keep the results of each apart.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

from aoi_jax.compiler.cpu import CpuKernel
from aoi_jax.compiler.graph import Unsupported
from aoi_jax.compiler.program import Lanes
from aoi_jax.storage.keys import Memo

_is_on = contextvars.ContextVar("quick_compiling", default=False)
is_on = _is_on.get


@contextlib.contextmanager
def compiling(wanted: bool) -> Iterator[None]:
    """Within this context and thread, each `Compilable` runs through the compiler, on the CPU."""
    token = _is_on.set(wanted)
    try:
        yield
    finally:
        _is_on.reset(token)


class Compilable:
    """Stands for `jitted`, whose first `static` arguments are static."""

    def __init__(self, jitted: Any, static: int = 0) -> None:
        self.jitted, self._static, self._compiled = jitted, static, Memo(64)

    def _compile(self, static: PyTree, arrays: PyTree) -> Callable[[PyTree], PyTree]:
        traced = self.jitted.trace(*static, *arrays)
        results, function = traced.out_info, jaxpr_as_fun(traced.jaxpr)
        try:
            kernel = CpuKernel(
                lambda given, _: function(*jax.tree.leaves(given)), (arrays, results), 1
            )
        except Unsupported:
            return lambda arrays: self.jitted(*static, *arrays)
        blank = jax.tree.map(lambda result: np.zeros((*result.shape, 1), result.dtype), results)

        def call(arrays: PyTree) -> PyTree:
            lane = Lanes(kernel, arrays, blank)
            lane.run()
            return jax.tree.map(lambda result: result[..., 0], lane.read())

        return call

    def __call__(self, *arguments: Any) -> PyTree:
        if not is_on():
            return self.jitted(*arguments)
        static, arrays = arguments[: self._static], arguments[self._static :]
        leaves, structure = jax.tree.flatten(arrays)
        key = static, structure, *((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        return self._compiled.get(key, lambda: self._compile(static, arrays))(arrays)
