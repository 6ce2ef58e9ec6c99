"""Use the package's compiler in place of XLA where compiling takes longer than running.

For a small solve, XLA takes about a second to compile what then runs for a few milliseconds. The
package's compiler takes a third of that, and its code, with one lane, runs at about half XLA's
speed. The two round differently. So a caller has to ask for this with `compiling`, and any cache
of results must have `is_on()` in its key.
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
from aoi_jax.storage.memo import Memo

_MAX_CACHED_KERNELS = 64  # for each function
_is_on = contextvars.ContextVar("quick_compiling", default=False)


def is_on() -> bool:
    """Whether this thread is inside `compiling(True)`."""
    return _is_on.get()


@contextlib.contextmanager
def compiling(wanted: bool) -> Iterator[None]:
    """If `wanted`, run each `Compilable` through the package's compiler, on the CPU.

    This holds within the context, and in this thread only.
    """
    token = _is_on.set(wanted)
    try:
        yield
    finally:
        _is_on.reset(token)


class Compilable:
    """A jitted function that runs through the package's compiler while `is_on()`, and else on XLA.

    Args:
        jitted: The result of `jax.jit` or `tuned_jit`.
        static: How many of its leading arguments are static. A static argument is a hashable value
            and not an array, and the function is compiled again for each new one.
    """

    def __init__(self, jitted: Any, static: int = 0) -> None:
        self.jitted = jitted
        self._static_count = static
        self._compiled = Memo(_MAX_CACHED_KERNELS)

    def _compile(self, static: PyTree, arrays: PyTree) -> Callable[[PyTree], PyTree]:
        """Return a function of arrays like these. It uses XLA if the compiler refuses."""
        traced = self.jitted.trace(*static, *arrays)
        result_types = traced.out_info
        flat_function = jaxpr_as_fun(traced.jaxpr)

        # A kernel maps (shared, state) to a new state. Here the arguments are the shared part, and
        # the results overwrite the state of a single lane.
        def compute_results(shared: PyTree, _state: PyTree) -> PyTree:
            return flat_function(*jax.tree.leaves(shared))

        try:
            kernel = CpuKernel(compute_results, (arrays, result_types), lanes=1)
        except Unsupported:
            return lambda arrays: self.jitted(*static, *arrays)
        blank_state = jax.tree.map(
            lambda result: np.zeros((*result.shape, 1), result.dtype), result_types
        )

        def call(arrays: PyTree) -> PyTree:
            lane = Lanes(kernel, arrays, blank_state)
            lane.run()
            return jax.tree.map(lambda result: result[..., 0], lane.read())

        return call

    def __call__(self, *arguments: Any) -> PyTree:
        if not is_on():
            return self.jitted(*arguments)
        static, arrays = arguments[: self._static_count], arguments[self._static_count :]
        leaves, structure = jax.tree.flatten(arrays)
        key = static, structure, *((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        return self._compiled.get(key, lambda: self._compile(static, arrays))(arrays)
