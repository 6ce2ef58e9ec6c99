"""Rewrite a function of one rollout so that each entry of a small array is a scalar of its own.

Mapped over a batch, every operation then has the batch's shape. XLA fuses a long chain of such
operations into one GPU kernel, but it ends a kernel after a few changes of shape. The operations
and their order stay as they were, and so do the results.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from aoi_jax.runtime import Part

MOST_ENTRIES = 8
_ELEMENTWISE = """abs add and bitcast_convert_type clamp convert_element_type div eq exp ge gt
integer_pow le log lt max min mul ne neg not or rem select_n shift_left shift_right_arithmetic
shift_right_logical sign sqrt sub xor"""
# These only rearrange entries, so they can be done to a NumPy array of scalars while tracing.
_REARRANGING: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": lambda x, *, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [n for n in range(len(shape)) if n not in broadcast_dimensions]), shape
    ),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "slice": lambda x, *, start_indices, limit_indices, strides: x[
        *map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...
    ],
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
}


class _Value:
    """An array, held whole or as an object array of its entries. The other form is made lazily."""

    def __init__(self, **forms: Any) -> None:
        vars(self).update(forms)

    @functools.cached_property
    def whole(self) -> Any:
        entries = self.entries
        return jnp.stack(list(entries.flat)).reshape(entries.shape) if entries.ndim else entries[()]

    @functools.cached_property
    def entries(self) -> np.ndarray:
        whole = self.whole
        return _each(jnp.shape(whole), lambda index: whole[index] if index else whole)


def _each(shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Any]) -> np.ndarray:
    entries = np.empty(shape, object)
    for index in np.ndindex(shape):
        entries[index] = entry(index)
    return entries


def _apply(equation: JaxprEqn, inputs: Sequence[_Value]) -> list[_Value]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in ("jit", "custom_jvp_call"):
        return _evaluate(params.get("jaxpr") or params["call_jaxpr"], inputs)
    arrays: list[Any] = [variable.aval for variable in (*equation.invars, *equation.outvars)]
    if all(0 < getattr(array, "size", 0) <= MOST_ENTRIES for array in arrays):
        shape = arrays[-1].shape
        if primitive.name in _REARRANGING:
            rearrange = functools.partial(_REARRANGING[primitive.name], **params)
            return [_Value(entries=rearrange(*(own.entries for own in inputs)))]
        if primitive.name in _ELEMENTWISE.split() and all(
            own.ndim in (0, len(shape)) for own in arrays
        ):
            spread = [np.broadcast_to(own.entries, shape) for own in inputs]
            operation = functools.partial(primitive.bind, **params)
            return [
                _Value(entries=_each(shape, lambda at: operation(*(own[at] for own in spread))))
            ]
    results = primitive.bind(*(own.whole for own in inputs), **primitive.get_bind_params(params))
    return [_Value(whole=own) for own in (results if primitive.multiple_results else [results])]


def _evaluate(program: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
    jaxpr, constants = program.jaxpr, [_Value(whole=own) for own in program.consts]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variable: Any) -> _Value:
        return _Value(whole=variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


class _Scalars(Part):
    """Stands for a small array of one rollout. Each entry may lead with the axes of a batch."""

    shape: tuple[int, ...] = field(metadata={"static": True})
    entries: tuple[Any, ...]


def _is_scalars(node: Any) -> bool:
    return isinstance(node, _Scalars)


def _is_small(shape: tuple[int, ...]) -> bool:
    return len(shape) > 0 and 0 < math.prod(shape) <= MOST_ENTRIES


def _as_value(node: Any) -> _Value:
    if not _is_scalars(node):
        return _Value(whole=node)
    entries = iter(node.entries)
    return _Value(entries=_each(node.shape, lambda _: next(entries)))


class Scalarizer(NamedTuple):
    """Converts data and functions between the two forms. Unless `active`, it changes nothing."""

    active: bool = False

    def split(self, batch: PyTree) -> PyTree:
        """Take apart the small arrays of a tree that leads with points and replicas."""

        def split(array: Any) -> Any:
            if not (self.active and _is_small(shape := array.shape[2:])):
                return array
            return _Scalars(shape, tuple(array[:, :, *index] for index in np.ndindex(shape)))

        return jax.tree.map(split, batch)

    def join(self, batch: PyTree) -> PyTree:
        def join(node: Any) -> Any:
            if not _is_scalars(node):
                return node
            return jnp.stack(node.entries, -1).reshape(*node.entries[0].shape, *node.shape)

        return jax.tree.map(join, batch, is_leaf=_is_scalars)

    def rewrite(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function of one rollout, made to take split arrays and to return them."""

        def rewritten(*arguments: Any) -> Any:
            program, shapes = jax.make_jaxpr(function, return_shape=True)(*self.join(arguments))
            inputs = map(_as_value, jax.tree.leaves(arguments, is_leaf=_is_scalars))
            results = [
                _Scalars(own.shape, tuple(value.entries.flat))
                if _is_small(own.shape)
                else value.whole
                for value, own in zip(
                    _evaluate(program, list(inputs)), program.out_avals, strict=True
                )
            ]
            return jax.tree.unflatten(jax.tree.structure(shapes), results)

        return rewritten if self.active else function
