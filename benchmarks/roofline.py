"""Compare the compiled frame solve with the peak arithmetic rate of one core of this machine."""

import ctypes
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.frames import BATCH, solver_in_lanes
from benchmarks.measure import Result, best_times

# This C loop does nothing but multiply-adds in vector registers. It keeps ten independent sums, so
# that the core never waits for a result.
_PEAK_RATE_SOURCE = """
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double lanes __attribute__((vector_size(8 * LANES)));
int operations_in_a_round(void) { return 2 * 10 * LANES; }
double multiply_adds(long rounds, double x) {
    lanes sums[10];
    for (int i = 0; i < 10; i++) sums[i] = (lanes){0} + i;
    for (long round = 0; round < rounds; round++)
        for (int i = 0; i < 10; i++) sums[i] = sums[i] * x + x;
    for (int i = 1; i < 10; i++) sums[0] += sums[i];
    return sums[0][0];
}
"""
_COMPILE_COMMAND = "cc -O3 -march=native -ffp-contract=fast -shared -fPIC -xc -".split()
_PEAK_RATE_ROUNDS = 10**7
# The operations in the Bellman backup of one state of the paper's system, counted from the
# formulas. It averages over the sensor's channel and the video's (6 + 2 x 3), forms the cost of
# idling (2) and the advantages of the two users (2 x 4), and takes the best, allowing for ties (3).
_OPERATIONS_PER_BACKUP = 25
_BACKUPS_PER_FRAME = 9600  # 480 reachable states in each of 20 slots


def _compile_peak_rate_loop() -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "peak.so")
        command = [*_COMPILE_COMMAND, "-o", str(library)]
        subprocess.run(command, input=_PEAK_RATE_SOURCE, text=True, check=True)
        return ctypes.CDLL(str(library))


def roofline() -> Iterator[Result]:
    """Yield the frame solve's float64 operations per second, as a share of the peak rate."""
    library = _compile_peak_rate_loop()

    def run_peak_rate_loop() -> None:
        library.multiply_adds(ctypes.c_long(_PEAK_RATE_ROUNDS), ctypes.c_double(0.5))

    solve = solver_in_lanes(np.linspace(0.1, 66, BATCH)).run
    loop_time, solve_time = best_times(run_peak_rate_loop, solve, rounds=20)
    peak_rate = library.operations_in_a_round() * _PEAK_RATE_ROUNDS / loop_time
    our_rate = _OPERATIONS_PER_BACKUP * _BACKUPS_PER_FRAME * BATCH / solve_time
    yield Result(
        "Backup, float64 operations on one thread",
        f"{our_rate / 1e9:.1f}G/s",
        f"peak multiply-add {peak_rate / 1e9:.1f}G/s",
        our_rate / peak_rate,
    )
