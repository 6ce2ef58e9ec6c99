"""Compare the planner's estimate of a batch's memory with what a process really uses."""

import json
import sys
import threading
from collections.abc import Iterator

import psutil

from aoi_jax.config.units import format_bytes
from benchmarks.measure import Result, run_python
from benchmarks.systems import config

CASES = {
    "psDPP, 200 users, max_age 2,000": config(
        sensors=200, videos=0, max_age=2000, replicas=64, policies="psdpp"
    ),
    "psDPP, 100,000 replicas": config(replicas=100_000, policies="psdpp"),
    "pfDPP with a table, T = 24": config(
        frame_length=24, policies=[{"name": "pfdpp", "method": "table"}]
    ),
    "pfDPP solving every frame": config(
        sensors=2, replicas=64, policies=[{"name": "pfdpp", "method": "every_frame"}]
    ),
    "pfDPP reusing solves": config(
        sensors=3, packets=7, replicas=8, policies=[{"name": "pfdpp", "method": "reuse"}]
    ),
    "optimal, three sensors": config(sensors=3, packets=3, max_age=15, policies="optimal"),
}
_SAMPLING_SECONDS = 0.002


def _measure(name: str) -> None:
    """Run a case, and print how far this process grew and the planner's estimate, in bytes.

    `memory` calls this in a new process for each case.
    """
    import aoi_jax
    from aoi_jax.sweep.execution.devices import local_workers
    from aoi_jax.sweep.execution.workers import Machine
    from aoi_jax.sweep.loading import read_sweep
    from aoi_jax.sweep.study import Study

    case = CASES[name] | {"slots": 60}
    # A tiny run loads JAX and its compiler first, so that their memory is not counted.
    aoi_jax.run(config(max_age=3, packets=2, frame_length=3, slots=3, policies=case["policies"]))
    ((_, batches),) = Study(read_sweep(case), local_workers(Machine(1, "cpu"))).plan()
    this_process = psutil.Process()
    finished = threading.Event()
    resident_bytes = [this_process.memory_info().rss]

    def sample_memory() -> None:
        while not finished.wait(_SAMPLING_SECONDS):
            resident_bytes.append(this_process.memory_info().rss)

    threading.Thread(target=sample_memory).start()
    aoi_jax.run(case, devices=1, platform="cpu")
    finished.set()
    print(json.dumps([max(resident_bytes) - resident_bytes[0], batches[0].need.host]))


def memory() -> Iterator[Result]:
    """Yield, for each case, the ratio of the memory that it used to the estimate."""
    for name in CASES:
        measured = run_python(["-W", "ignore", "-m", "benchmarks.memory", name])
        used, estimate = json.loads(measured.output)
        planned = f"estimate {format_bytes(estimate)}"
        yield Result(f"Memory: {name}", format_bytes(used), planned, used / estimate, "<= 1")


if __name__ == "__main__":
    _measure(sys.argv[1])
