"""The paper's constrained optimum against the probabilistic model checker Storm."""

from collections.abc import Iterator

import aoi_jax
from aoi_jax.solvers.optimum import constrained
from benchmarks import peer_storm
from benchmarks.measure import Result, best_times, format_seconds, require, run_python
from benchmarks.systems import config

# This times a first call, with compiling. Naming `aoi_jax.optimum` imports it before that.
_FIRST_CALL_SCRIPT = """
import time, aoi_jax
aoi_jax.optimum
began = time.perf_counter()
aoi_jax.optimum("fig2")
print(time.perf_counter() - began)
"""
_STORM_PRECISION = 1e-4  # its default


def optimum() -> Iterator[Result]:
    def our_bounds() -> tuple[float, float]:
        constrained.solutions.clear()
        best = aoi_jax.optimum(config())
        return float(best["aoi_lower"]), float(best["aoi_upper"])

    storm = peer_storm.build()
    lower, upper = our_bounds()
    storm_aoi = storm()
    require(abs(storm_aoi - upper) < _STORM_PRECISION and upper - lower < 1e-5, "the optimum")
    our_time, storm_time = best_times(our_bounds, storm, rounds=3)
    first_call = float(run_python(["-c", _FIRST_CALL_SCRIPT]).output)
    yield Result(
        "Constrained optimum, with its policy",
        format_seconds(our_time),
        f"Storm {format_seconds(storm_time)}",
        storm_time / our_time,
        ">= 10",
        f"cold {format_seconds(first_call)}; {lower:.7f} to {upper:.7f} against {storm_aoi:.7f}",
    )
