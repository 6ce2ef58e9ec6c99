"""The compiler's own form of a program: a graph of array operations, nested in loops."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

# Up to this many entries, an array is unrolled into registers. More would be slow to compile.
_MOST_IN_REGISTERS = 4


class Unsupported(Exception):
    """The function uses something that the compiler does not know. The message names it."""


@dataclasses.dataclass(eq=False, repr=False)
class Node:
    """One operation and its result. Most operations have the names of JAX's primitives."""

    op: str
    inputs: list["Node"]
    shape: tuple[int, ...]
    dtype: np.dtype
    block: "Block"
    params: dict[str, Any]
    # `analysis` fills in these two.
    varying: bool = False
    readers: list[Any] = dataclasses.field(default_factory=list)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_small(self) -> bool:
        return self.size <= _MOST_IN_REGISTERS


class Carry(NamedTuple):
    """An array that a loop hands from one trip to the next."""

    initial: Node  # before the loop
    current: Node  # at the start of a trip
    following: Node  # at its end
    final: Node  # after the loop


@dataclasses.dataclass(eq=False, repr=False)
class Block:
    """The whole function, or the body of a loop. Its nodes may read those of the blocks around it.

    A loop's first carry says whether to make another trip. A branch is a loop of at most one trip.
    """

    parent: "Block | None" = None
    is_branch: bool = False
    nodes: list[Node] = dataclasses.field(default_factory=list)
    carries: list[Carry] = dataclasses.field(default_factory=list)
    loop: Node | None = None  # the node that stands for it in its parent


class GraphBuilder:
    """Adds nodes to a graph. Repeated work is shared, and invariant work moves out of loops."""

    def __init__(self) -> None:
        self.root = self._block = Block()
        self._known: dict[Hashable, Node] = {}

    def _outermost_block_for(self, inputs: Sequence[Node]) -> Block:
        """Work stays inside a branch, since the branch may seldom be taken."""
        block, needed = self._block, {node.block for node in inputs}
        while block.parent and block not in needed and not block.is_branch:
            block = block.parent
        return block

    def add(
        self, op: str, inputs: Sequence[Node], shape: Sequence[int], dtype: Any, /, **params: Any
    ) -> Node:
        block, shape, dtype = self._outermost_block_for(inputs), tuple(shape), np.dtype(dtype)
        key = op, *inputs, shape, dtype, block, repr(params)
        if key not in self._known:
            self._known[key] = Node(op, list(inputs), shape, dtype, block, params)
            block.nodes.append(self._known[key])
        return self._known[key]

    def constant(self, array: Any, dtype: Any = None) -> Node:
        array = np.asarray(array, dtype)
        key = array.shape, array.dtype, array.tobytes()
        if key not in self._known:
            node = Node("constant", [], array.shape, array.dtype, self.root, {"array": array})
            self._known[key] = node
            self.root.nodes.append(node)
        return self._known[key]

    def reshaped(self, node: Node, shape: Sequence[int]) -> Node:
        node = node.inputs[0] if node.op == "reshape" else node
        return (
            node if node.shape == tuple(shape) else self.add("reshape", [node], shape, node.dtype)
        )

    def call(self, traced: Any, operands: Sequence[Node]) -> list[Node]:
        """Add the nodes of a traced function, and return its results. See `translation`."""
        raise NotImplementedError

    def placeholder(self, op: str, shape: Sequence[int], dtype: Any) -> Node:
        """A node that computes nothing: an argument, or an end of a carry."""
        return Node(op, [], tuple(shape), np.dtype(dtype), self._block, {})

    def loop(
        self,
        initial: Sequence[Node],
        one_trip: Callable[[list[Node]], Sequence[Node]],
        is_branch: bool = False,
    ) -> list[Node]:
        """Apply `one_trip` to some arrays for as long as the first of them is true."""
        outer = self._block
        body = self._block = Block(outer, is_branch)
        current = [self.placeholder("current", node.shape, node.dtype) for node in initial]
        following = one_trip(current)
        self._block = outer
        final = [self.placeholder("final", node.shape, node.dtype) for node in initial]
        body.carries = [*map(Carry, initial, current, following, final)]
        body.loop = Node("loop", [], (), np.dtype(bool), outer, {"body": body})
        outer.nodes.append(body.loop)
        # With these edges, following `inputs` finds all that a result depends on.
        for carry in body.carries:
            carry.current.inputs = [carry.initial, carry.following, current[0]]
            carry.final.inputs = [carry.current, body.loop]
        return final
