"""How far the compiled frame solve is from what one core of this machine can do."""

import ctypes
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.frames import BATCH, solver_in_lanes
from benchmarks.measure import Result, race

_SOURCE = """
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
# Counted from the formulas, for the paper's system. A backup mixes the sensor's channel and the
# video's (6 + 2 x 3), forms the idle cost (2) and two savings (2 x 4), and takes the best with its
# tie (3).
BACKUP_OPERATIONS = 25


def roofline() -> Iterator[Result]:
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "peak.so")
        subprocess.run(
            [
                "cc",
                "-O3",
                "-march=native",
                "-ffp-contract=fast",
                "-shared",
                "-fPIC",
                "-xc",
                "-",
                "-o",
                library,
            ],
            input=_SOURCE,
            text=True,
            check=True,
        )
        peak = ctypes.CDLL(str(library))
    solve = solver_in_lanes(np.linspace(0.1, 66, BATCH)).run
    spinning, solving = race(
        lambda: peak.multiply_adds(ctypes.c_long(10**7), ctypes.c_double(0.5)), solve, rounds=20
    )
    most = peak.operations_in_a_round() * 10**7 / spinning
    ours = BACKUP_OPERATIONS * 9600 * BATCH / solving
    yield Result(
        "Backup, float64 operations on one thread",
        f"{ours / 1e9:.1f}G/s",
        f"peak multiply-add {most / 1e9:.1f}G/s",
        ours / most,
    )
