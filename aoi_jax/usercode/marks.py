"""How each operation passes on the marks of values that depend on an index past a table's end.

A *mark* is a whole number for each entry of an array: 0, or the number of an operation whose index
strayed. An entry gets the largest mark of the entries that it depends on. So `where` passes on only
the mark of the entry that it chooses, and a product with 0 passes on none.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from aoi_jax.compiler import elementwise

Marks = Int[Array, "..."]

_ELEMENTWISE = {
    *elementwise.RULES,
    *"""acos acosh asin atan atan2 atanh bessel_i0e bessel_i1e cbrt complex conj copy cosh digamma
    erf_inv igamma igammac imag log2 nextafter polygamma real reduce_precision
    regularized_incomplete_beta sinh stop_gradient tan zeta""".split(),
}
# These only move entries, so they move marks in the same way.
_REARRANGING = """broadcast_in_dim concatenate pad reshape rev slice split squeeze stack tile
    transpose unstack""".split()
_REDUCING = ["argmax", "argmin", *(f"reduce_{op}" for op in "and max min or prod sum xor".split())]
_ACCUMULATING = "cumlogsumexp cummax cummin cumprod cumsum".split()
_SCATTERS = ["scatter", *(f"scatter-{op}" for op in "add apply max min mul sub".split())]


class Marked(NamedTuple):
    """An array, and its marks. They are None if no entry can ever have one."""

    value: Any
    marks: Marks | None = None

    def all_marks(self) -> Marks:
        return jnp.zeros(np.shape(self.value), jnp.int32) if self.marks is None else self.marks


def bind(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """Apply an equation's primitive to other operands, and list the results."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def largest(*marks: Marks | None) -> Marks:
    """Return the largest mark at each entry, with NumPy's broadcasting."""
    given = [each for each in marks if each is not None]
    return functools.reduce(jnp.maximum, given) if given else jnp.int32(0)


def any_mark(arrays: Sequence[Marked]) -> Marks:
    """Return the largest mark of all entries of some arrays."""
    return largest(*(each.marks.max(initial=0) for each in arrays if each.marks is not None))


def _where(condition: Bool[Array, "..."], marks: Any) -> Marks:
    return jnp.where(condition, jnp.asarray(marks, jnp.int32), 0)


def _is_outside(start: Int[Array, "..."], last: int) -> Bool[Array, "..."]:
    start = jnp.asarray(start)
    return (start < 0) | (start > min(last, jnp.iinfo(start.dtype).max))


# Each rule takes the equation, its operands, its first result, and the mark that it gives where its
# own index strays. That is 0 if its indices are not checked. It returns the marks of the results.


def _select(equation: Any, operands: list[Marked], result: Array, own: int) -> Marks:
    which, *cases = operands
    return largest(which.marks, lax.select_n(which.value, *(case.all_marks() for case in cases)))


def _absorbing(equation: Any, operands: list[Marked], result: Array, own: int) -> Marks:
    """An unmarked 0 settles a product or an `and`, and an unmarked True settles an `or`."""
    marks = largest(*(operand.marks for operand in operands))
    settling = equation.primitive.name == "or"
    if settling and result.dtype != bool:
        return marks
    first, second = ((each.value == settling) & (each.all_marks() == 0) for each in operands)
    return _where(~((first | second) & (result == settling)), marks)


def _dot(equation: Any, operands: list[Marked], result: Array, own: int) -> Marks:
    def any_term(left: Array, right: Array) -> Array:
        dimensions = equation.params["dimension_numbers"]
        return lax.dot_general(jnp.float32(left), jnp.float32(right), dimensions) > 0

    left, right = (operand.all_marks() > 0 for operand in operands)
    left_counts, right_counts = ((each.value != 0) | (each.all_marks() > 0) for each in operands)
    return _where(any_term(left, right_counts) | any_term(left_counts, right), any_mark(operands))


def _reduce(equation: Any, operands: list[Marked], result: Array, own: int) -> Marks:
    return operands[0].all_marks().max(axis=tuple(equation.params["axes"]), initial=0)


def _accumulate(equation: Any, operands: list[Marked], result: Array, own: int) -> Marks:
    return lax.cummax(operands[0].all_marks(), equation.params["axis"], equation.params["reverse"])


def _sort(equation: Any, operands: list[Marked], result: Array, own: int) -> Marks:
    axis = equation.params.get("dimension", equation.params.get("axis", -1))
    return largest(*(each.marks for each in operands)).max(axis, keepdims=True, initial=0)


def _start_mark(table: Marked, sizes: Sequence[int], starts: list[Marked], own: int) -> Marks:
    """Return the mark that a slice gets from where it starts."""
    axes = zip(starts, np.shape(table.value), sizes, strict=True) if own else []
    strays = (_where(_is_outside(start.value, whole - size), own) for start, whole, size in axes)
    return largest(any_mark(starts), *strays)


def _dynamic_slice(equation: Any, operands: list[Marked], result: Array, own: int) -> Marks:
    table, *starts = operands
    positions = [start.value for start in starts]
    read = None if table.marks is None else bind(equation, [table.marks, *positions])[0]
    return largest(read, _start_mark(table, result.shape, starts, own))


def _update_slice(equation: Any, operands: list[Marked], result: Array, own: int) -> Marks:
    table, update, *starts = operands
    written = largest(update.all_marks(), _start_mark(table, np.shape(update.value), starts, own))
    return bind(equation, [table.all_marks(), written, *(start.value for start in starts)])[0]


def _window_marks(
    indices: Marked, last_starts: list[int], own: int, shape: Any, window_axes: Sequence[int]
) -> Marks:
    """Return the marks that a gather's result, or a scatter's updates, get from their indices."""
    by_window = indices.all_marks().max(axis=-1, initial=0)
    for column, last in enumerate(last_starts if own else []):
        starts = lax.index_in_dim(indices.value, column, -1, keepdims=False)
        by_window = largest(by_window, _where(_is_outside(starts, last), own))
    other_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    return lax.broadcast_in_dim(by_window, shape, other_axes)


def _gather(equation: Any, operands: list[Marked], result: Array, own: int) -> Marks:
    table, indices = operands
    dimensions, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    last_starts = [np.shape(table.value)[axis] - sizes[axis] for axis in dimensions.start_index_map]
    marks = _window_marks(indices, last_starts, own, result.shape, dimensions.offset_dims)
    if table.marks is None:
        return marks
    mode = equation.params["mode"]
    read = lax.gather(table.marks, indices.value, dimensions, sizes, mode=mode, fill_value=0)
    return largest(marks, read)


def _scatter(equation: Any, operands: list[Marked], result: Array, own: int) -> Marks:
    """JAX drops a write past the end. Its mark goes to the nearest entry of the table."""
    table, indices, updates = operands
    name, dimensions = equation.primitive.name, equation.params["dimension_numbers"]
    shape, window_axes = np.shape(updates.value), dimensions.update_window_dims
    without_window = {*dimensions.inserted_window_dims, *dimensions.operand_batching_dims}
    sizes = (shape[axis] for axis in window_axes)
    room = [
        whole - (1 if axis in without_window else next(sizes))
        for axis, whole in enumerate(result.shape)
    ]
    last_starts = [room[axis] for axis in dimensions.scatter_dims_to_operand_dims]
    from_indices = _window_marks(indices, last_starts, own, shape, window_axes)
    if name in ("scatter-add", "scatter-sub"):  # It does not matter where 0 is added.
        from_indices = _where(updates.value != 0, from_indices)
    write = lax.scatter if name == "scatter" else lax.scatter_max
    mode = equation.params["mode"]
    marks = write(table.all_marks(), indices.value, updates.all_marks(), dimensions, mode=mode)
    return lax.scatter_max(marks, indices.value, from_indices, dimensions, mode="clip")


Rule = Callable[[Any, list[Marked], Array, int], Marks]
READS: dict[str, Rule] = {"dynamic_slice": _dynamic_slice, "gather": _gather}
WRITES: dict[str, Rule] = dict.fromkeys(_SCATTERS, _scatter) | {
    "dynamic_update_slice": _update_slice
}
_RULES: dict[str, Rule] = {
    "select_n": _select,
    "dot_general": _dot,
    **dict.fromkeys(("mul", "and", "or"), _absorbing),
    **dict.fromkeys(_REDUCING, _reduce),
    **dict.fromkeys(_ACCUMULATING, _accumulate),
    **dict.fromkeys(("sort", "top_k"), _sort),
    **READS,
    **WRITES,
}


def apply(equation: Any, operands: list[Marked], own: int) -> list[Marked]:
    """Apply an equation, and mark its results. `own` is as for the rules."""
    name = equation.primitive.name
    results = bind(equation, [operand.value for operand in operands])
    if name in _REARRANGING:
        moved = bind(equation, [operand.all_marks() for operand in operands])
        return list(map(Marked, results, moved))
    if name in _RULES:
        marks = _RULES[name](equation, operands, jnp.asarray(results[0]), own)
    elif name in _ELEMENTWISE and np.ndim(results[0]) == max(np.ndim(x.value) for x in operands):
        marks = largest(*(operand.marks for operand in operands))
    else:  # Any entry may depend on any other.
        marks = any_mark(operands)
    return [Marked(result, jnp.broadcast_to(marks, np.shape(result))) for result in results]
