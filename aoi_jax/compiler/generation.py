"""From a graph to LLVM IR, node by node. `storage` decides which arrays are stored."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from aoi_jax.compiler import elementwise, indexing
from aoi_jax.compiler.arrays import Memory, Registers, stored_type
from aoi_jax.compiler.graph import Block, Node
from aoi_jax.compiler.ir import Code, Value
from aoi_jax.compiler.storage import Storage, is_view, reads_same_index


def _write_back_of(row: Node) -> Node | None:
    """For a loop like `x = x.at[i].set(f(x[i]))`: the update that puts the slice `row` back.

    It is found only if nothing else reads `x`, the row, or a step between them. Then the row can
    be changed where it lies.
    """
    whole, *starts = row.inputs
    node = row
    while len(node.readers) == 1 and isinstance(reader := node.readers[0], Node):
        if reader.op == "loop":
            carries = reader.params["body"].carries
            finals = [carry.final for carry in carries if carry.initial is node]
            if not finals:
                return None
            node = finals[0]
        elif reader.op == "reshape":
            node = reader
        else:
            is_write_back = reader.op == "dynamic_update_slice" and node.shape == row.shape
            alone = reader.inputs == [whole, node, *starts] and whole.readers == [row, reader]
            return reader if is_write_back and alone else None
    return None


class Generator(Storage):
    """Writes the code of one function."""

    def __init__(self, code: Code, lanes: int) -> None:
        super().__init__(code, lanes)
        self._rows_in_place: dict[Node, Memory] = {}  # by the update that would write each back

    def function(self, root: Block, arguments: dict[Node, Memory]) -> None:
        self.arrays |= arguments
        self._body(root, [arguments[carry.current] for carry in root.carries])

    # Operations

    def _constant(self, node: Node) -> None:
        array = node.params["array"]
        if node.is_small:
            entries = {n: self.code.constant(array[n], node.dtype) for n in np.ndindex(node.shape)}
            self.arrays[node] = Registers(entries, node.shape)
        else:
            pointer, stored_as = self.code.embed(array), stored_type(node.dtype)
            self.arrays[node] = Memory(
                self.code, pointer, node.shape, node.dtype, 1, 1, stored_as, None
            )

    def _concatenate(self, node: Node) -> None:
        axis, memory, start = node.params["dimension"], self.allocate(node), 0
        for part in node.inputs:
            entry = self.fused(part)
            for index in self.indices(part):
                memory.store(
                    (*index[:axis], index[axis] + start, *index[axis + 1 :]), *entry(index)
                )
            start += part.shape[axis]
        self.keep(node, memory)

    def _reduce(self, node: Node) -> None:
        (operand,), axes, op = node.inputs, node.params["axes"], node.params["op"]
        entry, memory = self.fused(operand), self.allocate(node)
        total = self.allocate(dataclasses.replace(node, shape=()))
        identity = self.code.constant(elementwise.identity_of(op, node.dtype), node.dtype)
        for kept in self.code.indices(node.shape, unrolled=operand.is_small and node.is_small):
            total.store((), identity)
            for reduced in self.code.indices([operand.shape[n] for n in axes], operand.is_small):
                index = list(kept)
                for axis, position in zip(axes, reduced, strict=True):
                    index.insert(axis, position)
                total.update((), elementwise.RULES[op], *entry(tuple(index)))
            memory.store(kept, total.load(()))
        self.keep(node, memory)

    def _update(self, node: Node) -> None:
        """A scatter, or a `dynamic_update_slice`."""
        is_scatter = node.op == "scatter"
        operand, updates = node.inputs[0], node.inputs[2 if is_scatter else 1]
        target = indexing.scatter_target if is_scatter else indexing.slice_update_target
        for indices in node.inputs[1:2] if is_scatter else node.inputs[2:]:
            self.make_readable(indices)
        memory, op = self.claim(operand, node), node.params.get("op")

        def change(old: Value, update: Value, is_applied: Value) -> Value:
            return is_applied.select(elementwise.RULES[op](old, update) if op else update, old)

        row, source = self._rows_in_place.get(node), self.arrays.get(updates)
        if not (row and isinstance(source, Memory) and source.pointer == row.pointer):
            entry = self.fused(updates)
            for index in self.indices(updates):
                position, is_applied = target(self.code, node, index, self.read)
                memory.update(position, change, *entry(index), is_applied)
        self.keep(node, memory)

    def _takes_over_memory(self, node: Node) -> bool:
        """A reshape or a row can inherit its operand's memory, and so be updated in place later."""
        if node.op not in ("reshape", "dynamic_slice") or node.is_small or not is_view(node):
            return False
        operand, *starts = node.inputs
        memory = self.arrays.get(operand)
        if not self.owns(operand, node) or not isinstance(memory, Memory):
            return False
        if node.op == "reshape" and self.waiting_readers(operand) == [node]:
            self.keep(node, dataclasses.replace(memory, shape=node.shape))
        elif starts and node.shape[1:] == operand.shape[1:] and (update := _write_back_of(node)):
            start = indexing.window_start(operand, node.shape, starts, self.read)
            self._rows_in_place[update] = memory.window(start, node.shape)
            self.keep(node, self._rows_in_place[update])
        return node in self.arrays

    def _entry_by_entry(self, node: Node) -> None:
        for operand in node.inputs:
            if not reads_same_index(node, operand):
                self.make_readable(operand)
        if node.is_small:
            entries = {index: self.compute(node, index, {}) for index in np.ndindex(node.shape)}
            self.arrays[node] = Registers(entries, node.shape)
            self.done.add(node)
        elif not self._takes_over_memory(node):
            self.defer(node)

    # Loops

    def _loop(self, node: Node) -> None:
        body: Block = node.params["body"]
        initials = [carry.initial for carry in body.carries]
        for deferred in list(self.deferred):
            if deferred.readers.count(node) > initials.count(deferred):  # the body reads it
                self.make_readable(deferred)
        homes = [self.claim(carry.initial, carry.current) for carry in body.carries]
        with self.code.repeated(homes[0].load(()).in_any_lane()) as again:
            self._body(body, homes)
            again.append(homes[0].load(()).in_any_lane())
        self.done.add(node)
        for carry, home in zip(body.carries, homes, strict=True):
            self.keep(carry.final, home)

    def _body(self, block: Block, homes: Sequence[Memory]) -> None:
        """One trip. Each carry has a home in memory, where the trip finds it and leaves it."""
        outer, self.block = self.block, block
        for carry, home in zip(block.carries, homes, strict=True):
            self.keep(carry.current, home)
        writers = {
            "constant": self._constant,
            "concatenate": self._concatenate,
            "reduce": self._reduce,
            "scatter": self._update,
            "dynamic_update_slice": self._update,
            "loop": self._loop,
        }
        for node in block.nodes:
            writers.get(node.op, self._entry_by_entry)(node)
        self._hand_over(block, homes)
        self.block = outer

    def _hand_over(self, block: Block, homes: Sequence[Memory]) -> None:
        """Write each carry's next value to its home. Those of one shape share a loop."""
        moves = []
        for carry, home in zip(block.carries, homes, strict=True):
            source = self.arrays.get(carry.following)
            if not isinstance(source, Memory) or source.pointer != home.pointer:
                moves.append((carry.following, home))
        if self._reads_other_entries(block, [home for _, home in moves]):
            for following in dict.fromkeys(node for node, _ in moves if node.block is block):
                self.store(following)
        for shape in dict.fromkeys(home.shape for _, home in moves):
            results, targets = zip(*(move for move in moves if move[1].shape == shape), strict=True)
            entries = self.fused(*results)
            for index in self.indices(results[0]):
                for target, value in zip(targets, entries(index), strict=True):
                    target.store(index, value)

    def _reads_other_entries(self, block: Block, homes: Sequence[Memory]) -> bool:
        """Whether writing an entry of one of these homes could spoil a read of another entry."""
        for node, memory in self.arrays.items():
            if node.block is block and isinstance(memory, Memory):
                for home in (home for home in homes if home.allocation == memory.allocation):
                    for reader in self.waiting_readers(node):
                        in_step = isinstance(reader, Block) or reads_same_index(reader, node)
                        if not in_step or memory.shape != home.shape:
                            return True
        return False
