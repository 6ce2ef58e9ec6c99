"""LLVM's objects are freed in a safe order, however Python comes to drop them."""

import subprocess
import sys

# A wrong order crashes the process, so this runs in one of its own.
PROGRAM = """
import gc
import numpy as np
from aoi_jax.compiler.cpu import CpuKernel

for _ in range(5):
    kernel = CpuKernel(lambda shared, state: state + shared, (np.int32(1), np.int32(1)), 4)
    kernel.cycle = kernel
    del kernel
    gc.collect()
"""


def test_a_kernel_in_a_reference_cycle_can_be_collected():
    finished = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, timeout=100)
    assert finished.returncode == 0, finished.stderr
