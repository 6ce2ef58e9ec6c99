"""Compile for an NVIDIA A100 on a machine without one, and count what the program would ask of it.

This needs jax-cuda12-plugin, jax-cuda12-pjrt and nvidia-cuda-nvcc-cu12, and no driver.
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

_LIMITS = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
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
    "shared_memory_per_block_optin": 166_912,
    "shared_memory_per_core": 167_936,
    "l2_cache_size": 41_943_040,
    "device_memory_size": 85_100_068_864,
    "memory_bandwidth": 2_039_040_000_000,
}
# These only name or regroup buffers.
_NO_LAUNCH = (
    "parameter constant tuple get-tuple-element bitcast opt-barrier after-all add-dependency"
)
_INSTRUCTION = re.compile(r"\s+(ROOT )?%?(?P<name>\S+) = (?P<type>\(.*?\)|\S+) (?P<op>[\w-]+)\(")


class Counts(NamedTuple):
    """For one call. A loop whose length only the device knows is counted as one trip."""

    launches: int
    waits: int  # copies to the host, which decides on a loop's next trip or on a branch
    open_loops: int
    bytes_written: int
    bytes_read: int


def require_compiler() -> None:
    """Call this before anything is computed."""
    if not devices.has_cuda_plugin():
        plugin = " ".join(f"jax-cuda12-{part}=={jax.__version__}" for part in ("plugin", "pjrt"))
        raise InputError(
            f"XLA's GPU compiler is missing: pip install {plugin} nvidia-cuda-nvcc-cu12"
        )
    jax.config.update("jax_platforms", "cpu")
    devices.cuda_failure()  # starts JAX, without its traceback about the missing driver


@functools.cache
def _device() -> Any:
    limits = " ".join(f"{name}: {value}" for name, value in _LIMITS.items())
    target = (
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {limits} }}"
        ' platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
    )
    found = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    mesh = jax.sharding.Mesh(found.devices[:1], "device")
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())


def compile_for_a100(kernel: Any, *arguments: Any, static: int = 0) -> jax.stages.Compiled:
    """The first `static` arguments are passed as they are, and the rest by shape alone."""

    def there(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=_device())

    return kernel.lower(*arguments[:static], *jax.tree.map(there, arguments[static:])).compile()


class Thread(NamedTuple):
    """What NVIDIA's assembler gives each thread of a kernel."""

    registers: int
    stack_bytes: int  # arrays that are indexed at run time, and spilled registers
    spilled_bytes: int


def thread_needs(ptx: str) -> Thread:
    ptxas = next(found for folder in sys.path for found in Path(folder).glob("nvidia/*/bin/ptxas"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [ptxas.resolve(), "--verbose", "--gpu-name=sm_80", "kernel.ptx"]
        report = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    units = "registers", "bytes stack frame", "bytes spill stores"
    return Thread(*(int(re.search(rf"(\d+) {unit}", report.stderr)[1]) for unit in units))


def device_bytes(compiled: jax.stages.Compiled) -> int:
    use = compiled.memory_analysis()
    held = use.argument_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
    return held + use.temp_size_in_bytes


def _size(type_text: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", type_text)
    bits = (math.prod(map(int, re.findall(r"\d+", dims))) * int(each or 8) for each, dims in arrays)
    return sum(bits) // 8


class _Program:
    """The computations of an HLO module, each a list of instructions."""

    def __init__(self, hlo: str) -> None:
        self.computations: dict[str, list[re.Match[str]]] = {}
        for block in re.finditer(r"^(ENTRY )?%?(\S+) \(.*\{\n((?:.+\n)*?)\}", hlo, re.MULTILINE):
            found = map(_INSTRUCTION.match, block[3].splitlines())
            self.computations["" if block[1] else block[2]] = list(filter(None, found))

    def named_in(self, text: str) -> list[str]:
        return [name for name in re.findall(r"[\w.-]+", text) if name in self.computations]

    def traffic(self, instruction: re.Match[str], sizes: dict[str, int]) -> tuple[int, int]:
        """Bytes written and read. Where a kernel works on a part of an array, the part counts."""
        operands = re.findall(r"[\w.-]+", instruction.string[instruction.end() :].split(")")[0])
        read = [sizes[name] for name in operands if name in sizes]
        written = _size(instruction["type"])
        called = re.search(r"calls=%?([\w.-]+)", instruction.string)
        inner = self.computations[called[1]] if called else [instruction]
        inner_sizes = sizes | {own["name"]: _size(own["type"]) for own in inner}
        parts = Counter[int]()
        for own in inner:
            names = re.findall(r"[\w.-]+", own.string[own.end() :].split(")")[0])
            taken = [inner_sizes[name] for name in names if name in inner_sizes]
            if own["op"] in ("dynamic-slice", "slice", "gather"):
                parts[taken[0]] += _size(own["type"])
            elif own["op"] in ("dynamic-update-slice", "scatter") and taken[0] in read:
                changed = min(taken[0], taken[-1] if own["op"] == "scatter" else taken[1])
                parts[taken[0]] += changed
                written += changed - taken[0]
        return max(written, 0), sum(min(size, parts.get(size, size)) for size in read)

    def count(self, computation: str) -> Counts:
        instructions, total = self.computations[computation], [0] * 5
        sizes = {own["name"]: _size(own["type"]) for own in instructions}
        for own in instructions:
            if own["op"] == "while":
                body = self.count(re.search(r"body=%?([\w.-]+)", own.string)[1])
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', own.string)
                added = body._replace(waits=body.waits + 1, open_loops=body.open_loops + 1)
                if trips:
                    added = Counts(*(int(trips[1]) * each for each in body))
            elif own["op"] in ("conditional", "call"):
                attributes = own.string[own.end() :].split(")", 1)[1]
                dearest = max(map(self.count, self.named_in(attributes)))
                added = dearest._replace(waits=dearest.waits + (own["op"] == "conditional"))
            elif own["op"] in _NO_LAUNCH.split():
                continue
            else:
                added = Counts(1, 0, 0, *self.traffic(own, sizes))
            total = [old + new for old, new in zip(total, added, strict=True)]
        return Counts(*total)


def count(hlo: str) -> Counts:
    return _Program(hlo).count("")
