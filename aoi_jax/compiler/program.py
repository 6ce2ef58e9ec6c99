"""A traced function as LLVM IR, and the three buffers that it works on."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import PyTree, Shaped, UInt8

from aoi_jax.compiler.analysis import analyse
from aoi_jax.compiler.arrays import Memory, stored_type
from aoi_jax.compiler.generation import Generator
from aoi_jax.compiler.graph import Carry, Unsupported
from aoi_jax.compiler.ir import Code, type_name
from aoi_jax.compiler.storage import ALIGNMENT
from aoi_jax.compiler.translation import Translator, array_type

Bytes = UInt8[Any, "_groups _bytes"]  # on the host or on a device


def aligned_zeros(groups: int, size: int) -> UInt8[np.ndarray, "groups bytes"]:
    room = np.zeros(groups * size + ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % ALIGNMENT :][: groups * size].reshape(groups, size)


class Layout:
    """Where some arrays lie in one buffer.

    Lanes come in groups of `pitch`, and each group has a row of the buffer. Within a row, the lanes
    of one entry lie side by side, so that one vector, or one warp of a GPU, reads them at once.
    """

    def __init__(self, arrays: Sequence[Any], pitch: int = 1) -> None:
        self.types, self.pitch = list(map(array_type, arrays)), pitch
        sizes = (math.prod(shape) * pitch * dtype.itemsize for shape, dtype in self.types)
        padded = [ALIGNMENT * math.ceil(size / ALIGNMENT) for size in sizes]
        *self.offsets, end = np.cumsum([0, *padded]).tolist()
        self.bytes = max(end, ALIGNMENT)

    def _view(self, buffer: Bytes, position: int) -> Shaped[np.ndarray, "*entries groups pitch"]:
        (shape, dtype), start = self.types[position], self.offsets[position]
        part = np.asarray(buffer[:, start : start + math.prod(shape) * self.pitch * dtype.itemsize])
        return np.moveaxis(part.view(dtype).reshape(len(buffer), *shape, self.pitch), 0, -2)

    def pack(self, arrays: Sequence[Shaped[np.ndarray, "*entries lanes"]], lanes: int) -> Bytes:
        """Spare lanes repeat the last one, so that they too hold valid input."""
        whole, rest = divmod(lanes, self.pitch)
        buffer = aligned_zeros(whole + bool(rest), self.bytes)
        for position, array in enumerate(arrays):
            distinct = array[tuple(slice(None if stride else 1) for stride in array.strides)]
            if not distinct.view(f"u{array.itemsize}").any():
                continue  # memory that stays 0 is not even touched
            view = self._view(buffer, position)
            filled = view[..., :whole, :]
            filled[...] = array[..., : whole * self.pitch].reshape(filled.shape)
            if rest:
                view[..., whole, :] = array[..., -1:]
                view[..., whole, :rest] = array[..., -rest:]
        return buffer

    def pack_uniform(self, arrays: PyTree) -> Bytes:
        buffer = aligned_zeros(1, self.bytes)
        for array, start in zip(jax.tree.leaves(arrays), self.offsets, strict=True):
            content = np.ravel(array).view(np.uint8)
            buffer[0, start : start + len(content)] = content
        return buffer

    def unpack(self, buffer: Bytes, position: int, lanes: int) -> Shaped[np.ndarray, "..."]:
        """A copy of one array, with the lanes last."""
        view = self._view(buffer, position)
        # NumPy is several times quicker if it moves the lanes of a group as one item.
        groups = view.view(f"V{self.pitch * view.itemsize}").copy()
        return groups.view(view.dtype).reshape(*view.shape[:-2], len(buffer) * self.pitch)[
            ..., :lanes
        ]

    def memories(self, code: Code, base: str, lanes: int, writable: bool) -> list[Memory]:
        found = []
        for (shape, dtype), offset in zip(self.types, self.offsets, strict=True):
            stored_as, pointer = (
                stored_type(dtype),
                code.assign(f"getelementptr i8, ptr {base}, i64 {offset}"),
            )
            if self.pitch > lanes:
                pointer = code.assign(
                    f"getelementptr {type_name(stored_as)}, ptr {pointer}, i32 %lane"
                )
            allocation = pointer if writable else None
            found.append(
                Memory(code, pointer, shape, dtype, lanes, self.pitch, stored_as, allocation)
            )
        return found


class Program(NamedTuple):
    """`ir` defines the function `@group(shared, arguments, state, scratch, lane)`.

    That runs one row of the state. With one lane and a larger pitch, as on a GPU, it runs only the
    given `lane` of that row.
    """

    ir: str
    shared: Layout
    arguments: Layout
    state: Layout
    scratch_bytes: int


def one_lane_of(state: PyTree) -> PyTree:
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[:-1], array.dtype), state)


def build(
    function: Callable[..., PyTree], examples: Sequence[PyTree], lanes: int, pitch: int
) -> Program:
    """Trace `function(shared, state, *arguments)`. The example of the state is that of one lane.

    Raises:
        Unsupported: If the function uses something that the compiler does not know.
    """
    jaxpr, graph = jax.make_jaxpr(function)(*examples), Translator()
    shared, state, *arguments = examples
    layouts = [Layout(jax.tree.leaves(part)) for part in (shared, arguments)]
    layouts.append(Layout(jax.tree.leaves(state), pitch))
    if list(map(array_type, jaxpr.in_avals)) != [
        *layouts[0].types,
        *layouts[2].types,
        *layouts[1].types,
    ]:
        raise Unsupported("64-bit arrays while JAX is set to 32 bits")
    shared_nodes, argument_nodes, state_nodes = (
        [graph.placeholder("argument", *kind) for kind in layout.types] for layout in layouts
    )
    if list(map(array_type, jaxpr.out_avals)) != layouts[2].types:
        raise Unsupported("a state that changes its shape or type")
    with jax.enable_x64(True):  # the decompositions need it
        results = graph.call(jaxpr, [*shared_nodes, *state_nodes, *argument_nodes])
    graph.root.carries = [*map(Carry, state_nodes, state_nodes, results, state_nodes)]
    analyse(graph.root, has_lanes=lanes > 1)

    code = Code()
    memories = layouts[0].memories(code, "%shared", 1, writable=False)
    memories += layouts[1].memories(code, "%arguments", 1, writable=False)
    memories += layouts[2].memories(code, "%state", lanes, writable=True)
    generator, nodes = Generator(code, lanes), [*shared_nodes, *argument_nodes, *state_nodes]
    generator.function(graph.root, dict(zip(nodes, memories, strict=True)))
    pointers = ", ".join(
        f"ptr noalias %{name}" for name in ("shared", "arguments", "state", "scratch")
    )
    definition = (
        f"define internal void @group({pointers}, i32 %lane) #0 {{\n{code.text()}\nret void\n}}"
    )
    ir = "\n".join([*code.declarations, definition, ""])
    return Program(ir, layouts[0], layouts[1], layouts[2], generator.scratch_bytes)


class Kernel(Protocol):
    """A program, compiled for some device."""

    program: Program

    def place(self, buffer: Bytes) -> Bytes:
        """Move a buffer from the host to the device."""

    def launch(self, shared: Bytes, arguments: Bytes, state: Bytes) -> Bytes:
        """Run every lane, and return the new state. The old one may be overwritten."""


class Lanes:
    """The state of many lanes, which stays on a kernel's device from one call to the next.

    On the host, each array of the state ends with an axis of lanes.
    """

    def __init__(self, kernel: Kernel, shared: PyTree, state: PyTree) -> None:
        arrays, structure = jax.tree.flatten(state)
        self._kernel, self._count = kernel, arrays[0].shape[-1]
        self._positions = jax.tree.unflatten(structure, range(len(arrays)))
        self._shared = kernel.place(kernel.program.shared.pack_uniform(shared))
        self._state = kernel.place(kernel.program.state.pack(arrays, self._count))

    def run(self, *arguments: Any) -> None:
        buffer = self._kernel.place(self._kernel.program.arguments.pack_uniform(arguments))
        self._state = self._kernel.launch(self._shared, buffer, self._state)

    def read(self, select: Callable[[PyTree], PyTree] = lambda state: state) -> PyTree:
        """Copy to the host what `select` picks out of the state."""
        layout = self._kernel.program.state
        return jax.tree.map(
            lambda position: layout.unpack(self._state, position, self._count),
            select(self._positions),
        )
