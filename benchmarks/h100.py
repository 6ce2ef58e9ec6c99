"""Compile JAX functions for an NVIDIA H100 on a machine without one, and count what they need.

This needs jax-cuda12-plugin, jax-cuda12-pjrt and nvidia-cuda-nvcc-cu12, but no driver.
"""

import functools
import math
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from aoi_jax.errors import InputError
from aoi_jax.sweep.execution import devices

# These describe an H100 (sm_90) to XLA, which would otherwise ask the driver.
_DEVICE_PROPERTIES = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "thread_dim_limit_x": 1024,
    "thread_dim_limit_y": 1024,
    "thread_dim_limit_z": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65_535,
    "block_dim_limit_z": 65_535,
    "registers_per_core_limit": 65_536,
    "registers_per_block_limit": 65_536,
    "shared_memory_per_block": 49_152,
    "shared_memory_per_block_optin": 232_448,
    "shared_memory_per_core": 233_472,
    "l2_cache_size": 52_428_800,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
}


def require_compiler() -> None:
    """Start JAX on the CPU, or raise InputError if XLA's compiler for GPUs is not installed.

    Call this before anything is computed, because JAX chooses its platforms only once.
    """
    if not devices.has_cuda_plugin():
        raise InputError("XLA's GPU compiler is missing. 'make launches' installs it.")
    jax.config.update("jax_platforms", "cpu")
    devices.cuda_failure()  # This starts JAX, and hides its traceback about the missing driver.


@functools.cache
def _h100_sharding() -> jax.sharding.NamedSharding:
    """Return the sharding (JAX's word for where an array lives) of an array on one H100."""
    properties = " ".join(f"{name}: {value}" for name, value in _DEVICE_PROPERTIES.items())
    target = (
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {properties} }}"
        ' platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    mesh = jax.sharding.Mesh(topology.devices[:1], "device")
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())


def compile_for_h100(jitted: Any, *arguments: Any, static: int = 0) -> jax.stages.Compiled:
    """Compile a function that `jax.jit` returned. The result can be inspected but not run.

    The first `static` arguments are passed as they are. Of the arrays in the others, only the
    shapes and types are used.
    """

    def placeholder(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=_h100_sharding())

    placeholders = jax.tree.map(placeholder, arguments[static:])
    return jitted.lower(*arguments[:static], *placeholders).compile()


class ThreadResources(NamedTuple):
    """What NVIDIA's assembler allots to each thread of a kernel."""

    registers: int
    stack_bytes: int  # for arrays that are indexed at run time, and for spilled values
    spilled_bytes: int  # for values that did not fit in the registers


def thread_resources(ptx: str, architecture: str = "sm_90") -> ThreadResources:
    """Assemble a kernel, given in NVIDIA's assembly language PTX, and read the report."""
    ptxas = next(path for folder in sys.path for path in Path(folder).glob("nvidia/*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas.resolve(), "--verbose", f"--gpu-name={architecture}", "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)

    def number_before(unit: str) -> int:
        return int(re.search(rf"(\d+) {unit}", report.stderr)[1])

    return ThreadResources(
        registers=number_before("registers"),
        stack_bytes=number_before("bytes stack frame"),
        spilled_bytes=number_before("bytes spill stores"),
    )


def device_bytes(compiled: jax.stages.Compiled) -> int:
    """Return the GPU memory that one call needs for its arguments, results and temporaries."""
    memory = compiled.memory_analysis()
    # An aliased result is written over an argument, so it needs no memory of its own.
    new_result_bytes = memory.output_size_in_bytes - memory.alias_size_in_bytes
    return memory.argument_size_in_bytes + new_result_bytes + memory.temp_size_in_bytes


# The rest of this file reads HLO text, which is how XLA prints a compiled program. The text is a
# list of computations, which are like functions, and each of their lines is one instruction:
#
#     %name = f32[8,128] operation(%operand, %operand), attribute=value

_COMPUTATION = re.compile(
    r"^(?P<entry>ENTRY )?%?(?P<name>\S+) \(.*\{\n(?P<body>(?:.+\n)*?)\}", re.MULTILINE
)
_INSTRUCTION = re.compile(
    r"\s+(ROOT )?%?(?P<name>\S+) = (?P<type>\(.*?\)|\S+) (?P<operation>[\w-]+)"
    r"\((?P<operands>[^)]*)\)?(?P<attributes>.*)"
)
_ARRAY_TYPE = re.compile(r"(?:pred|[a-z]+(?P<bits>\d+))\[(?P<shape>[\d,]*)\]")
_NAME = re.compile(r"[\w.-]+")
_BOOLEAN_BITS = 8  # The boolean type, `pred`, is the only one with no width in its name.
_ENTRY = ""  # our name for the computation that a call of the program starts in
# These operations only name or regroup buffers, so they launch no kernel.
_FREE_OPERATIONS = (
    "parameter constant tuple get-tuple-element bitcast opt-barrier after-all add-dependency"
).split()


class Counts(NamedTuple):
    """The totals for one call of a program.

    An open loop is one whose length only the GPU knows. It is counted as one iteration.
    """

    launches: int
    waits: int  # copies to the host, which needs them to choose a branch or to end a loop
    open_loops: int
    bytes_written: int
    bytes_read: int


_NO_WORK = Counts(0, 0, 0, 0, 0)


class _Instruction(NamedTuple):
    name: str
    result_bytes: int
    operation: str
    operands: list[str]  # every word in the parentheses, which includes the operands' names
    attributes: str

    def computation_in(self, attribute: str) -> str | None:
        """Return the name of the computation that an attribute, such as `body`, refers to."""
        match = re.search(rf"{attribute}=%?([\w.-]+)", self.attributes)
        return match[1] if match else None

    def operand_bytes(self, bytes_by_name: dict[str, int]) -> list[int]:
        return [bytes_by_name[name] for name in self.operands if name in bytes_by_name]


def _bytes_of_type(type_text: str) -> int:
    """Return the size of an array type such as `f32[8,128]`, or of a tuple of such types."""
    total_bits = 0
    for array in _ARRAY_TYPE.finditer(type_text):
        entries = math.prod(map(int, re.findall(r"\d+", array["shape"])))
        total_bits += entries * int(array["bits"] or _BOOLEAN_BITS)
    return total_bits // 8


def _parse_instructions(body: str) -> list[_Instruction]:
    matches = filter(None, map(_INSTRUCTION.match, body.splitlines()))
    return [
        _Instruction(
            name=match["name"],
            result_bytes=_bytes_of_type(match["type"]),
            operation=match["operation"],
            operands=_NAME.findall(match["operands"]),
            attributes=match["attributes"],
        )
        for match in matches
    ]


def _bytes_by_name(instructions: list[_Instruction]) -> dict[str, int]:
    return {instruction.name: instruction.result_bytes for instruction in instructions}


class _Program:
    """The computations of an HLO module, each as a list of instructions."""

    def __init__(self, hlo: str) -> None:
        self._computations: dict[str, list[_Instruction]] = {}
        for match in _COMPUTATION.finditer(hlo):
            name = _ENTRY if match["entry"] else match["name"]
            self._computations[name] = _parse_instructions(match["body"])

    def count(self, computation: str) -> Counts:
        """Return the totals for one run of a computation, including all that it calls."""
        instructions = self._computations[computation]
        bytes_by_name = _bytes_by_name(instructions)
        parts = [_NO_WORK]
        for instruction in instructions:
            if instruction.operation == "while":
                parts.append(self._count_loop(instruction))
            elif instruction.operation in ("conditional", "call"):
                parts.append(self._count_branch_or_call(instruction))
            elif instruction.operation not in _FREE_OPERATIONS:
                parts.append(self._count_kernel(instruction, bytes_by_name))
        return Counts(*map(sum, zip(*parts, strict=True)))

    def _count_loop(self, loop: _Instruction) -> Counts:
        body = self.count(loop.computation_in("body"))
        iterations = re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.attributes)
        if iterations:
            return Counts(*(int(iterations[1]) * amount for amount in body))
        return body._replace(waits=body.waits + 1, open_loops=body.open_loops + 1)

    def _count_branch_or_call(self, instruction: _Instruction) -> Counts:
        """Count the called computation. Of several branches, take the one with most launches."""
        words = _NAME.findall(instruction.attributes)
        costliest = max(self.count(word) for word in words if word in self._computations)
        if instruction.operation == "conditional":
            return costliest._replace(waits=costliest.waits + 1)
        return costliest

    def _count_kernel(self, kernel: _Instruction, bytes_by_name: dict[str, int]) -> Counts:
        """Count one launch and its traffic. Of an array that is used in part, only the part counts.

        A kernel is one instruction, or a fusion, which runs a whole computation in one launch.
        """
        input_sizes = kernel.operand_bytes(bytes_by_name)
        bytes_written = kernel.result_bytes
        fused = kernel.computation_in("calls")
        steps = self._computations[fused] if fused else [kernel]
        inner_bytes_by_name = bytes_by_name | _bytes_by_name(steps)
        # An input has another name inside a fusion, so it is recognised by its size.
        used_bytes_by_size = Counter[int]()
        for step in steps:
            operand_sizes = step.operand_bytes(inner_bytes_by_name)
            if step.operation in ("dynamic-slice", "slice", "gather"):
                used_bytes_by_size[operand_sizes[0]] += step.result_bytes
            elif step.operation in ("dynamic-update-slice", "scatter"):
                array_size = operand_sizes[0]
                if array_size in input_sizes:
                    update_size = operand_sizes[-1 if step.operation == "scatter" else 1]
                    changed_bytes = min(array_size, update_size)
                    used_bytes_by_size[array_size] += changed_bytes
                    bytes_written -= array_size - changed_bytes
        bytes_read = sum(min(size, used_bytes_by_size.get(size, size)) for size in input_sizes)
        return _NO_WORK._replace(
            launches=1, bytes_written=max(bytes_written, 0), bytes_read=bytes_read
        )


def count(hlo: str) -> Counts:
    """Return the totals for one call of the program whose HLO text is `hlo`."""
    return _Program(hlo).count(_ENTRY)
