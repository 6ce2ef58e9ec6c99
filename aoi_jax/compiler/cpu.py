"""Run a program on this machine's vector units."""

import ctypes
import functools
from collections.abc import Callable, Sequence

from jaxtyping import PyTree
from llvmlite import binding

from aoi_jax.compiler import llvm
from aoi_jax.compiler.program import Bytes, Program, aligned_zeros, build

# Runs the groups of lanes one after another. Without the attribute, LLVM splits 512-bit vectors.
_ENTRY = """
define void @run(ptr %shared, ptr %arguments, ptr %state, ptr %scratch, i64 %bytes, i64 %stride) {
entry:
  br label %next
next:
  %offset = phi i64 [0, %entry], [%following, %next]
  %row = getelementptr i8, ptr %state, i64 %offset
  call void @group(ptr %shared, ptr %arguments, ptr %row, ptr %scratch, i32 0)
  %following = add i64 %offset, %stride
  %again = icmp ult i64 %following, %bytes
  br i1 %again, label %next, label %done
done:
  ret void
}
attributes #0 = { noinline nounwind "min-legal-vector-width"="512" }
"""
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64, ctypes.c_int64)


@functools.cache
def _host_features() -> str:
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # then LLVM goes by the processor's name
        return ""


def vector_bytes() -> int:
    """The width of this machine's vector registers."""
    features = _host_features().split(",")
    return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16


def lanes_for(count: int, item_bytes: int = 4) -> int:
    """As many lanes as this machine runs best, or fewer if only `count` are needed.

    Narrow registers are used in pairs, so that one can work while the other waits for a result.
    """
    return min(min(2 * vector_bytes(), 64) // item_bytes, 1 << (count - 1).bit_length())


def module_text(program: Program) -> str:
    return program.ir + _ENTRY


class CpuKernel:
    """Machine code in this process. A call releases Python's lock, so threads use all cores."""

    def __init__(
        self, function: Callable[..., PyTree], examples: Sequence[PyTree], lanes: int
    ) -> None:
        self.program = build(function, examples, lanes, pitch=lanes)
        processor = binding.get_process_triple(), binding.get_host_cpu_name(), _host_features()
        machine = llvm.target_machine(*processor, jit=True)
        module = llvm.optimised(module_text(self.program), machine)
        self._engine = binding.create_mcjit_compiler(module, machine)  # it owns the code
        self._run = _SIGNATURE(self._engine.get_function_address("run"))

    def place(self, buffer: Bytes) -> Bytes:
        return buffer

    def launch(self, shared: Bytes, arguments: Bytes, state: Bytes) -> Bytes:
        buffers = shared, arguments, state, aligned_zeros(1, self.program.scratch_bytes)
        self._run(*(buffer.ctypes.data for buffer in buffers), state.size, state.shape[1])
        return state
