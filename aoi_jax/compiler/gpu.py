"""Run a program on an NVIDIA GPU, with a lane in each thread. This has never run on a GPU.

LLVM writes PTX, NVIDIA's assembly language. The driver assembles that. XLA launches it, and owns
the memory.
"""

import functools
import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import PyTree

from aoi_jax.compiler import llvm
from aoi_jax.compiler.graph import Unsupported
from aoi_jax.compiler.program import Bytes, Program, build

# A warp is a set of threads that execute each instruction together. Here each block of threads is
# one warp, and works on one row of the state.
WARP = 32
# The driver reserves a thread's scratch memory for every thread that the GPU can hold at once.
MAX_SCRATCH_BYTES = 32_000
_OLDEST_GPU = "sm_70"  # PTX for it runs on every later one
# XLA passes the state twice, as an operand and as the result, with one address.
_ENTRY = """
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
define ptx_kernel void @run(ptr %shared, ptr %arguments, ptr %operand, ptr %state) {{
  %scratch = alloca [{scratch_bytes} x i8], align 8
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %row = getelementptr [{row_bytes} x i8], ptr %state, i32 %block
  call void @group(ptr %shared, ptr %arguments, ptr %row, ptr %scratch, i32 %thread)
  ret void
}}
attributes #0 = {{ alwaysinline nounwind }}
"""


def module_text(program: Program) -> str:
    """The program's IR, with the entry point for a GPU."""
    sizes = {"scratch_bytes": program.scratch_bytes, "row_bytes": program.state.bytes}
    return program.ir + _ENTRY.format(**sizes)


class GpuKernel:
    """A `program.Kernel` as PTX, which XLA launches. See `build` for the arguments."""

    def __init__(self, function: Callable[..., PyTree], examples: Sequence[PyTree]) -> None:
        self.program = build(function, examples, lanes=1, pitch=WARP)
        if self.program.scratch_bytes > MAX_SCRATCH_BYTES:
            raise Unsupported(f"more than {MAX_SCRATCH_BYTES:,} bytes of arrays in a GPU's thread")
        machine = llvm.target_machine("nvptx64-nvidia-cuda", _OLDEST_GPU)
        self.ptx: str = machine.emit_assembly(llvm.optimised(module_text(self.program), machine))
        self.jitted = jax.jit(functools.partial(_custom_call, self.ptx), donate_argnums=2)

    def place(self, buffer: Bytes) -> Bytes:
        return jax.device_put(buffer)

    def launch(self, shared: Bytes, arguments: Bytes, state: Bytes) -> Bytes:
        return self.jitted(shared, arguments, state).block_until_ready()


def _custom_call(ptx: str, shared: Bytes, arguments: Bytes, state: Bytes) -> Any:
    """Launch the PTX through XLA, and return the new state.

    The target of this call is internal to XLA, so a release may drop it. Callers must expect an
    error.
    """
    settings = {
        "name": "run",
        "kernel_type": "ptx",
        "kernel_data": ptx,
        **{"grid_x": len(state), "grid_y": 1, "grid_z": 1},
        **{"block_x": WARP, "block_y": 1, "block_z": 1},
        "shared_mem_bytes": 0,
        "output_indices": [3],
    }
    text = ", ".join(f"{name} = {json.dumps(value)}" for name, value in settings.items())
    return jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx",
        jax.ShapeDtypeStruct(state.shape, state.dtype),
        input_output_aliases={2: 0},
        custom_call_api_version=2,
        legacy_backend_config=f"{{{text}}}",
    )(shared, arguments, state)
