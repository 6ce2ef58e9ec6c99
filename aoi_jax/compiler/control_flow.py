"""JAX's `cond`, `while_loop` and `scan`, each in terms of the graph's one kind of loop.

These are JAX's `if`, `while` and `for`. A rule takes the graph, the operands, each result's shape
and type, and the parameters by name.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from aoi_jax.compiler.graph import GraphBuilder, Node, Unsupported
from aoi_jax.compiler.ir import BOOL, INT32


def _platform_index(
    graph: GraphBuilder, operands: list[Node], types: list[Any], *, platforms: Any
) -> list[Node]:
    """Every device takes the CPU's branch, so that all give the same digits."""
    for number, names in enumerate(platforms):
        if names and "cpu" in names:
            return [graph.constant(number, INT32)]
    if None in platforms:  # the default branch
        return [graph.constant(platforms.index(None), INT32)]
    raise Unsupported("platform_dependent without a branch for the CPU")


def _cond(
    graph: GraphBuilder,
    operands: list[Node],
    types: list[Any],
    *,
    branches: Any,
    branches_platforms: Any = (),
) -> list[Node]:
    """A branch runs if any lane takes it, and then those lanes keep its results."""
    which, *arguments = operands
    if which.op == "constant" and 0 <= which.params["array"] < len(branches):
        return graph.call(branches[int(which.params["array"])], arguments)
    # A branch that computes nothing, such as `lambda: x`, gives the results to start from.
    idle = next((branch for branch in branches if not branch.eqns), None)
    if idle:
        results = graph.call(idle, arguments)
    else:
        results = [graph.add("empty", [], shape, dtype) for shape, dtype in types]
    passed_through = results if idle else []
    for number, branch in enumerate(branches):
        chosen = graph.add("eq", [which, graph.constant(number, which.dtype)], (), BOOL)

        def run(before: list[Node], branch: Any = branch, chosen: Node = chosen) -> list[Node]:
            # An argument that is passed through is read from the result, to change it in place.
            carried = dict(zip(passed_through, before[1:], strict=False))
            inputs = [carried.get(node, node) for node in arguments]
            cases = zip(types, before[1:], graph.call(branch, inputs), strict=True)
            after = (graph.add("select_n", [chosen, old, new], *kind) for kind, old, new in cases)
            return [graph.constant(False), *after]

        if branch is not idle:
            is_taken = graph.add("any_lane", [chosen], (), BOOL)
            _, *results = graph.loop([is_taken, *results], run, is_branch=True)
    return results


def _while(
    graph: GraphBuilder,
    operands: list[Node],
    types: list[Any],
    *,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
) -> list[Node]:
    condition_constants = operands[:cond_nconsts]
    body_constants = operands[cond_nconsts : cond_nconsts + body_nconsts]
    initial = operands[cond_nconsts + body_nconsts :]

    def with_condition(carried: Sequence[Node]) -> list[Node]:
        (continues,) = graph.call(cond_jaxpr, [*condition_constants, *carried])
        if continues.shape:  # under `vmap`, JAX leaves a condition for each member of the batch
            raise Unsupported("while_loop under vmap")
        return [continues, *carried]

    def iterate(current: list[Node]) -> list[Node]:
        return with_condition(graph.call(body_jaxpr, [*body_constants, *current[1:]]))

    return graph.loop(with_condition(initial), iterate)[1:]


def _row(graph: GraphBuilder, array: Node, position: Node) -> Node:
    starts = _row_start(graph, array, position)
    row_shape = array.shape[1:]
    if not math.prod(row_shape):
        return graph.constant(np.zeros(row_shape, array.dtype))
    sizes = 1, *row_shape
    taken = graph.add("dynamic_slice", [array, *starts], sizes, array.dtype, slice_sizes=sizes)
    return graph.reshaped(taken, row_shape)


def _with_row(graph: GraphBuilder, array: Node, position: Node, row: Node) -> Node:
    operands = array, row, *_row_start(graph, array, position)
    return graph.add("dynamic_update_slice", operands, array.shape, array.dtype)


def _row_start(graph: GraphBuilder, array: Node, position: Node) -> list[Node]:
    return [position, *[graph.constant(0, INT32)] * (len(array.shape) - 1)]


def scan_groups(
    operands: list[Any], *, num_consts: int = 0, num_carry: int = 0, ft_in: Any = None, **_: Any
) -> tuple[list[Any], list[Any], list[Any]]:
    """Split a scan's operands into its constants, its carried values and its scanned arrays."""
    if ft_in is not None:  # newer releases of JAX give the three groups in this form
        places = list(range(len(operands)))
        num_consts, num_carry, _rows = (len(list(part)) for part in ft_in.update(places).unpack())
    end = num_consts + num_carry
    return operands[:num_consts], operands[num_consts:end], operands[end:]


def _scan(
    graph: GraphBuilder,
    operands: list[Node],
    types: list[Any],
    *,
    jaxpr: Any,
    length: int,
    reverse: bool,
    unroll: int,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
    ft_out: Any = None,
) -> list[Node]:
    """A loop over the rows of some arrays, which carries values along and stacks its outputs.

    The operands are `num_consts` constants, `num_carry` carried values, and then the scanned
    arrays. The stacked outputs are carried too, and each iteration fills in one row of them.
    """
    fixed, carried, scanned = scan_groups(
        operands, num_consts=num_consts, num_carry=num_carry, ft_in=ft_in
    )
    num_carry = len(carried)
    carried += [graph.add("empty", [], *result) for result in types[num_carry:]]

    def step(position: Node, carried: list[Node]) -> list[Node]:
        rows = [_row(graph, array, position) for array in scanned]
        results = graph.call(jaxpr, [*fixed, *carried[:num_carry], *rows])
        stacked = zip(carried[num_carry:], results[num_carry:], strict=True)
        return [
            *results[:num_carry],
            *(_with_row(graph, stack, position, row) for stack, row in stacked),
        ]

    positions = range(length)[:: -1 if reverse else 1]
    if length <= max(unroll, 1) or unroll == 0:  # 0 asks to unroll the whole loop
        for position in positions:
            carried = step(graph.constant(position, INT32), carried)
        return carried

    def iterate(current: list[Node]) -> list[Node]:
        _, position, *carried = current
        following = graph.add("add", [position, graph.constant(positions.step, INT32)], (), INT32)
        continues = graph.add("ne", [following, graph.constant(positions.stop, INT32)], (), BOOL)
        return [continues, following, *step(position, carried)]

    start = graph.constant(True), graph.constant(positions.start, INT32)
    return graph.loop([*start, *carried], iterate)[2:]


RULES: dict[str, Callable[..., list[Node]]] = {
    "platform_index": _platform_index,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
