"""The paper's constrained optimum against Storm."""

from collections.abc import Iterator

import aoi_jax
from aoi_jax.solvers.optimum import constrained
from benchmarks import peer_storm
from benchmarks.measure import Result, process, race, require, seconds
from benchmarks.systems import config

_COLD = (
    "import time, aoi_jax; aoi_jax.optimum; began = time.perf_counter(); aoi_jax.optimum('fig2');"
    " print(time.perf_counter() - began)"
)


def optimum() -> Iterator[Result]:
    def ours() -> tuple[float, float]:
        constrained.solutions.clear()
        found = aoi_jax.optimum(config())
        return float(found["aoi_lower"]), float(found["aoi_upper"])

    storm, (lower, upper) = peer_storm.build(), ours()
    theirs = storm()
    require(
        abs(theirs - upper) < 1e-4 and upper - lower < 1e-5, "the optimum"
    )  # Storm's default precision is 1e-4
    best = race(ours, storm, rounds=3)
    note = (
        f"cold {seconds(float(process(['-c', _COLD]).output))}; {lower:.7f} to {upper:.7f} against"
        f" {theirs:.7f}"
    )
    yield Result(
        "Constrained optimum, with its policy",
        seconds(best[0]),
        f"Storm {seconds(best[1])}",
        best[1] / best[0],
        ">= 10",
        note,
    )
