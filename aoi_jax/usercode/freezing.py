"""Traces of a user's code that nothing can change afterwards, and the text to hash of each."""

import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from aoi_jax.compiler.runtime import trace_cache_scope
from aoi_jax.errors import RunError


def is_random_key(array: Any) -> bool:
    """Whether it is a typed key, as `jax.random.key` gives. NumPy cannot hold one."""
    return isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _with_copied_constants(node: Any) -> Any:
    """Return a trace, or a part of one, with its own copy of every NumPy array in it.

    A trace only refers to the arrays that it read, and the user's code may overwrite them later.
    The parameters of an operation can hold further traces, such as the body of a loop.
    """
    if isinstance(node, np.ndarray):
        return node.copy()
    if type(node) is tuple:
        return tuple(map(_with_copied_constants, node))
    if not isinstance(node, core.Jaxpr | core.ClosedJaxpr):
        return node
    jaxpr: Any = getattr(node, "jaxpr", node)
    equations = []
    for equation in jaxpr.eqns:
        parameters = {name: _with_copied_constants(part) for name, part in equation.params.items()}
        equations.append(equation.replace(params=parameters))
    constants = [
        array if is_random_key(array) else np.array(array) for array in getattr(node, "consts", ())
    ]
    # In newer releases of JAX the two classes are one, so the class alone does not tell them apart.
    if isinstance(node, core.Jaxpr) and not constants:
        return jaxpr.replace(eqns=equations)
    return core.ClosedJaxpr(jaxpr.replace(eqns=equations), constants)


def fresh_trace(function: Callable[..., Any], *arguments: PyTree) -> tuple[core.ClosedJaxpr, Any]:
    """Return a function's trace, and the structure of its results.

    JAX's cache of traces is not used, since it would miss a changed global.
    """
    with trace_cache_scope(uuid.uuid4()):
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return _with_copied_constants(jaxpr), jax.tree.structure(results)


def lowered_text(jaxpr: core.ClosedJaxpr) -> str:
    """Return a trace as the text that XLA reads. Unlike `str`, it has every constant in full."""
    inputs = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in jaxpr.in_avals]
    # Without the unused inputs, the text would not say which of two inputs of one type is read.
    function = jax.jit(core.jaxpr_as_fun(jaxpr), keep_unused=True)
    return function.lower(*inputs).as_text()


def check_on_worker(owner: Any, hash_here: str, expected_hash: str) -> None:
    """Raise a `RunError` unless a cluster's worker has traced the same program as the sweep did."""
    if hash_here != expected_hash:
        raise RunError(
            f"{type(owner).__name__} computes something else on a worker than here. A module or"
            " data file that it uses differs there, or the release of JAX does (it has"
            f" {jax.__version__}). Make them the same, and restart the workers."
        )
