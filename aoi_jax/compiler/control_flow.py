"""`cond`, `while` and `scan`, each in terms of the graph's one kind of loop.

A rule takes the graph, the operands, each result's shape and type, and the parameters by name.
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
    for wanted in (lambda names: names and "cpu" in names, lambda names: names is None):
        if found := [number for number, names in enumerate(platforms) if wanted(names)]:
            return [graph.constant(found[0], INT32)]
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
    results = graph.call(idle, arguments) if idle else [graph.add("empty", [], *t) for t in types]
    for number, branch in enumerate(branches):
        chosen = graph.add("eq", [which, graph.constant(number, which.dtype)], (), BOOL)

        def run(before: list[Node], branch: Any = branch, chosen: Node = chosen) -> list[Node]:
            cases = zip(types, before[1:], graph.call(branch, arguments), strict=True)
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
    for_test, for_body = operands[:cond_nconsts], operands[cond_nconsts:][:body_nconsts]

    def with_test(carried: Sequence[Node]) -> list[Node]:
        (goes_on,) = graph.call(cond_jaxpr, [*for_test, *carried])
        if goes_on.shape:  # under `vmap`, JAX leaves a condition for each member of the batch
            raise Unsupported("while_loop under vmap")
        return [goes_on, *carried]

    def one_trip(current: list[Node]) -> list[Node]:
        return with_test(graph.call(body_jaxpr, [*for_body, *current[1:]]))

    return graph.loop(with_test(operands[cond_nconsts + body_nconsts :]), one_trip)[1:]


def _row(graph: GraphBuilder, array: Node, position: Node) -> Node:
    starts, row = _row_start(graph, array, position), array.shape[1:]
    if not math.prod(row):
        return graph.constant(np.zeros(row, array.dtype))
    sizes = 1, *row
    taken = graph.add("dynamic_slice", [array, *starts], sizes, array.dtype, slice_sizes=sizes)
    return graph.reshaped(taken, row)


def _with_row(graph: GraphBuilder, array: Node, position: Node, row: Node) -> Node:
    operands = array, row, *_row_start(graph, array, position)
    return graph.add("dynamic_update_slice", operands, array.shape, array.dtype)


def _row_start(graph: GraphBuilder, array: Node, position: Node) -> list[Node]:
    return [position, *[graph.constant(0, INT32)] * (len(array.shape) - 1)]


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
    if ft_in is not None:  # newer releases of JAX group the operands so
        num_consts, num_carry, _ = (len(list(part)) for part in ft_in.update(operands).unpack())
    fixed, scanned = operands[:num_consts], operands[num_consts + num_carry :]
    carried = operands[num_consts : num_consts + num_carry]
    carried += [graph.add("empty", [], *result) for result in types[num_carry:]]

    def step(position: Node, carried: list[Node]) -> list[Node]:
        rows = [_row(graph, array, position) for array in scanned]
        results = graph.call(jaxpr, [*fixed, *carried[:num_carry], *rows])
        stacked = zip(carried[num_carry:], results[num_carry:], strict=True)
        return [*results[:num_carry], *(_with_row(graph, ys, position, y) for ys, y in stacked)]

    positions = range(length)[:: -1 if reverse else 1]
    if length <= max(unroll, 1) or unroll == 0:
        for position in positions:
            carried = step(graph.constant(position, INT32), carried)
        return carried

    def one_trip(current: list[Node]) -> list[Node]:
        _, position, *carried = current
        following = graph.add("add", [position, graph.constant(positions.step, INT32)], (), INT32)
        goes_on = graph.add("ne", [following, graph.constant(positions.stop, INT32)], (), BOOL)
        return [goes_on, following, *step(position, carried)]

    start = graph.constant(True), graph.constant(positions.start, INT32)
    return graph.loop([*start, *carried], one_trip)[2:]


RULES: dict[str, Callable[..., list[Node]]] = {
    "platform_index": _platform_index,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
