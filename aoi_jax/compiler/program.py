"""A traced function as LLVM IR, and the three buffers that it works on.

`build` makes a `Program` of `function(shared, state, *arguments)`. A `Kernel` is a program compiled
for a device, and `Lanes` runs a kernel. The shared arrays, the arguments and the state each have a
buffer of bytes, which a `Layout` describes.
"""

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
    """A buffer of zeros whose address is a multiple of `ALIGNMENT`."""
    padded = np.zeros(groups * size + ALIGNMENT, np.uint8)
    start = -padded.ctypes.data % ALIGNMENT
    return padded[start : start + groups * size].reshape(groups, size)


class Layout:
    """Where some arrays lie in one buffer.

    Lanes come in groups of `pitch`, and each group has a row of the buffer. Within a row, the lanes
    of one entry lie side by side, so that one vector, or one warp of a GPU, reads them at once.
    """

    def __init__(self, arrays: Sequence[Any], pitch: int = 1) -> None:
        self.types = list(map(array_type, arrays))
        self.pitch = pitch
        sizes = (math.prod(shape) * pitch * dtype.itemsize for shape, dtype in self.types)
        padded = [ALIGNMENT * math.ceil(size / ALIGNMENT) for size in sizes]
        *self.offsets, end = np.cumsum([0, *padded]).tolist()
        self.bytes = max(end, ALIGNMENT)  # of one row

    def _view(self, buffer: Bytes, position: int) -> Shaped[np.ndarray, "*entries groups pitch"]:
        """The array with this position in the layout. For a buffer on the host it is no copy."""
        shape, dtype = self.types[position]
        start = self.offsets[position]
        part = np.asarray(buffer[:, start : start + math.prod(shape) * self.pitch * dtype.itemsize])
        by_group = part.view(dtype).reshape(len(buffer), *shape, self.pitch)
        return by_group.transpose(*range(1, len(shape) + 1), 0, -1)

    def pack(self, arrays: Sequence[Shaped[np.ndarray, "*entries lanes"]], lanes: int) -> Bytes:
        """Copy arrays whose last axis is the lanes into a new buffer.

        The spare lanes of the last group repeat the last lane, so that they too hold valid input.
        """
        full_groups, leftover_lanes = divmod(lanes, self.pitch)
        buffer = aligned_zeros(full_groups + bool(leftover_lanes), self.bytes)
        for position, array in enumerate(arrays):
            # An axis of stride 0 was broadcast, so its first entry stands for all.
            distinct = array[tuple(slice(None if stride else 1) for stride in array.strides)]
            if not distinct.view(f"u{array.itemsize}").any():
                continue  # every bit is 0, like the buffer, so its memory need not be touched
            view = self._view(buffer, position)
            filled = view[..., :full_groups, :]
            filled[...] = array[..., : full_groups * self.pitch].reshape(filled.shape)
            if leftover_lanes:
                view[..., full_groups, :] = array[..., -1:]
                view[..., full_groups, :leftover_lanes] = array[..., -leftover_lanes:]
        return buffer

    def pack_uniform(self, arrays: PyTree) -> Bytes:
        """Copy arrays that all lanes share into a new buffer of one row."""
        buffer = aligned_zeros(1, self.bytes)
        for array, start in zip(jax.tree.leaves(arrays), self.offsets, strict=True):
            content = np.ravel(array).view(np.uint8)
            buffer[0, start : start + len(content)] = content
        return buffer

    def unpack(
        self, buffer: Bytes, position: int, lanes: int, entries: slice = slice(None)
    ) -> Shaped[np.ndarray, "..."]:
        """A copy of one array with the lanes last, or of some `entries` along its own last axis."""
        view = self._view(buffer, position)
        view = view[..., entries, :, :] if view.ndim > 2 else view
        # NumPy is several times quicker if it moves the lanes of a group as one item.
        groups = view.view(f"V{self.pitch * view.itemsize}").copy()
        all_lanes = groups.view(view.dtype).reshape(*view.shape[:-2], len(buffer) * self.pitch)
        return all_lanes[..., :lanes]

    def memories(self, code: Code, base: str, lanes: int, writable: bool) -> list[Memory]:
        """Each array as generated code sees it. `base` is the IR's name for the row's address."""
        memories = []
        for (shape, dtype), offset in zip(self.types, self.offsets, strict=True):
            stored_as = stored_type(dtype)
            pointer = code.assign(f"getelementptr i8, ptr {base}, i64 {offset}")
            if self.pitch > lanes:  # a GPU's thread starts at its own lane of the row
                pointer = code.assign(
                    f"getelementptr {type_name(stored_as)}, ptr {pointer}, i32 %lane"
                )
            allocation = pointer if writable else None
            memories.append(
                Memory(code, pointer, shape, dtype, lanes, self.pitch, stored_as, allocation)
            )
        return memories


class Program(NamedTuple):
    """A function as IR, with the layouts of its buffers and the size of its temporary arrays.

    `ir` defines the function `@group(shared, arguments, state, scratch, lane)`, which runs one row
    of the state. With one lane and a larger pitch, as on a GPU, it runs only the given `lane` of
    that row.
    """

    ir: str
    shared: Layout
    arguments: Layout
    state: Layout
    scratch_bytes: int


def one_lane_of(state: PyTree) -> PyTree:
    """The shapes and types of a state's arrays, without their last axis, which is the lanes."""
    return jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[:-1], array.dtype), state)


def build(
    function: Callable[..., PyTree], examples: Sequence[PyTree], lanes: int, pitch: int
) -> Program:
    """Trace `function(shared, state, *arguments)`, and write its IR.

    Args:
        function: It returns the new state of one lane.
        examples: Its arguments, of which only the shapes and types matter. The state is that of one
            lane.
        lanes: How many lanes one call of the code runs: a vector's length, or 1 on a GPU.
        pitch: How many lanes share a row of the state: `lanes` on a CPU, and a warp on a GPU.

    Raises:
        Unsupported: If the function uses something that the compiler does not know.
    """
    jaxpr = jax.make_jaxpr(function)(*examples)
    shared_example, state_example, *argument_examples = examples
    shared = Layout(jax.tree.leaves(shared_example))
    arguments = Layout(jax.tree.leaves(argument_examples))
    state = Layout(jax.tree.leaves(state_example), pitch)
    if list(map(array_type, jaxpr.in_avals)) != [*shared.types, *state.types, *arguments.types]:
        raise Unsupported("64-bit arrays while JAX is set to 32 bits")
    if list(map(array_type, jaxpr.out_avals)) != state.types:
        raise Unsupported("a state that changes its shape or type")

    graph = Translator()
    shared_nodes, argument_nodes, state_nodes = (
        [graph.placeholder("argument", shape, dtype) for shape, dtype in layout.types]
        for layout in (shared, arguments, state)
    )
    with jax.enable_x64(True):  # the decompositions need it
        results = graph.call(jaxpr, [*shared_nodes, *state_nodes, *argument_nodes])
    # The function is treated like one iteration of a loop that carries the state.
    graph.root.carries = [
        Carry(initial=node, current=node, following=result, final=node)
        for node, result in zip(state_nodes, results, strict=True)
    ]
    analyse(graph.root, has_lanes=lanes > 1)

    code = Code()
    memories = shared.memories(code, "%shared", 1, writable=False)
    memories += arguments.memories(code, "%arguments", 1, writable=False)
    memories += state.memories(code, "%state", lanes, writable=True)
    nodes = [*shared_nodes, *argument_nodes, *state_nodes]
    generator = Generator(code, lanes)
    generator.function(graph.root, dict(zip(nodes, memories, strict=True)))
    return Program(_group_function(code), shared, arguments, state, generator.scratch_bytes)


def _group_function(code: Code) -> str:
    """The IR that defines `@group` with this body. `cpu` or `gpu` defines the attributes `#0`."""
    pointers = ", ".join(
        f"ptr noalias %{name}" for name in ("shared", "arguments", "state", "scratch")
    )
    definition = (
        f"define internal void @group({pointers}, i32 %lane) #0 {{\n{code.text()}\nret void\n}}"
    )
    return "\n".join([*code.declarations, definition, ""])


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
        self._kernel = kernel
        self._count = arrays[0].shape[-1]
        # This has the structure of the state, with each array replaced by its place in the layout.
        self._positions = jax.tree.unflatten(structure, range(len(arrays)))
        self._shared = kernel.place(kernel.program.shared.pack_uniform(shared))
        self._state = kernel.place(kernel.program.state.pack(arrays, self._count))

    def run(self, *arguments: Any) -> None:
        """Replace each lane's state by `function(shared, state, *arguments)`."""
        buffer = self._kernel.place(self._kernel.program.arguments.pack_uniform(arguments))
        self._state = self._kernel.launch(self._shared, buffer, self._state)

    def read(
        self, select: Callable[[PyTree], PyTree] = lambda state: state, entries: slice = slice(None)
    ) -> PyTree:
        """Copy to the host what `select` picks out of the state. See `unpack` for `entries`."""
        layout = self._kernel.program.state
        return jax.tree.map(
            lambda position: layout.unpack(self._state, position, self._count, entries),
            select(self._positions),
        )
