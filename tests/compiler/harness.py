"""Run a function of one lane through the compiler and through XLA."""

import ctypes

import jax
import numpy as np
from llvmlite import binding

from aoi_jax.compiler import cpu, gpu, llvm
from aoi_jax.compiler.program import Lanes, one_lane_of

# Stands in for the two registers that tell a GPU's thread where it is.
_HOST_THREADS = """
@block = global i32 0
@thread = global i32 0
define i32 @read.ctaid.x() { %n = load i32, ptr @block  ret i32 %n }
define i32 @read.tid.x() { %n = load i32, ptr @thread  ret i32 %n }
define void @one_thread(ptr %shared, ptr %arguments, ptr %state, i32 %block, i32 %thread) {
  store i32 %block, ptr @block
  store i32 %thread, ptr @thread
  call void @run(ptr %shared, ptr %arguments, ptr %state, ptr %state)
  ret void
}
"""


class GpuKernelOnTheHost(gpu.GpuKernel):
    """Writes the PTX, but runs the IR behind it on this CPU, one thread after another."""

    def __init__(self, function, examples):
        super().__init__(function, examples)
        lines = gpu.module_text(self.program).splitlines()
        text = "\n".join(line for line in lines if not line.startswith("declare i32 @llvm.nvvm"))
        text = text.replace("llvm.nvvm.read.ptx.sreg", "read").replace("ptx_kernel ", "")
        host = binding.get_process_triple(), binding.get_host_cpu_name()
        machine = llvm.target_machine(*host, binding.get_host_cpu_features().flatten(), jit=True)
        module = llvm.optimised(text + _HOST_THREADS, machine)
        self._engine = binding.create_mcjit_compiler(module, machine)
        # A PYFUNCTYPE keeps the global interpreter lock, so that two Python threads cannot
        # overwrite each other's `@block` and `@thread`.
        signature = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int32] * 2)
        self._one_thread = signature(self._engine.get_function_address("one_thread"))

    def place(self, buffer):
        return buffer

    def launch(self, shared, arguments, state):
        addresses = [buffer.ctypes.data for buffer in (shared, arguments, state)]
        for block, thread in np.ndindex(len(state), gpu.WARP):
            self._one_thread(*addresses, block, thread)
        return state


def by_xla(function, shared, varying):
    """`function(shared, varying)` for each lane. Arrays of `varying` end with an axis of lanes."""
    with jax.enable_x64(True):
        return jax.device_get(jax.jit(jax.vmap(function, (None, -1), -1))(shared, varying))


def compiled(function, shared, varying, lanes):
    """Like `by_xla`, but through the package's compiler.

    `lanes` is the length of a CPU's vectors, or "gpu" for the code of a GPU, run on this CPU.
    """

    def with_state(shared, state):
        inputs, _ = state
        return inputs, function(shared, inputs)

    count = jax.tree.leaves(varying)[0].shape[-1]
    with jax.enable_x64(True):
        results = jax.eval_shape(function, shared, one_lane_of(varying))
        blank = jax.tree.map(lambda result: np.zeros((*result.shape, count), result.dtype), results)
        state = varying, blank
        examples = shared, one_lane_of(state)
        if lanes == "gpu":
            kernel = GpuKernelOnTheHost(with_state, examples)
        else:
            kernel = cpu.CpuKernel(with_state, examples, lanes)
    batch = Lanes(kernel, shared, state)
    batch.run()
    untouched, results = batch.read()
    jax.tree.map(np.testing.assert_array_equal, untouched, varying)
    return results


def assert_like_xla(function, shared, varying, lanes=(8,), ulps=0):
    """Assert that the compiler gives what XLA gives, for each entry of `lanes`.

    Floats may differ by `ulps` units in the last place. NaN must be NaN in both.
    """
    expected = by_xla(function, shared, varying)
    for width in lanes:
        results = compiled(function, shared, varying, width)
        paths = jax.tree.leaves_with_path(expected)
        for (path, wanted), actual in zip(paths, jax.tree.leaves(results), strict=True):
            where = f"{jax.tree_util.keystr(path)} with {width} lanes"
            assert actual.dtype == wanted.dtype, where
            if wanted.dtype.kind == "f" and ulps:
                info = np.finfo(wanted.dtype)
                # XLA flushes subnormal numbers to 0.
                tolerance = {"rtol": ulps * info.eps, "atol": info.tiny}
                np.testing.assert_allclose(actual, wanted, err_msg=where, **tolerance)
            else:
                np.testing.assert_array_equal(actual, wanted, err_msg=where)
