"""The planner's estimate of a batch's memory, against what a process is measured to use."""

import json
import sys
import threading
from collections.abc import Iterator

import psutil

from aoi_jax.config.units import format_bytes
from benchmarks.measure import Result, process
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


def _measure(name: str) -> None:
    """Runs in a process of its own. A first small run loads JAX and its compiler."""
    import aoi_jax
    from aoi_jax.sweep.execution.devices import local_workers
    from aoi_jax.sweep.execution.workers import Machine
    from aoi_jax.sweep.loading import read_sweep
    from aoi_jax.sweep.study import Study

    given = CASES[name] | {"slots": 60}
    aoi_jax.run(config(max_age=3, packets=2, frame_length=3, slots=3, policies=given["policies"]))
    ((_, batches),) = Study(read_sweep(given), local_workers(Machine(1, "cpu"))).plan()
    resident, finished = psutil.Process().memory_info, threading.Event()
    sizes = [resident().rss]

    def watch() -> None:
        while not finished.wait(0.002):
            sizes.append(resident().rss)

    threading.Thread(target=watch).start()
    aoi_jax.run(given, devices=1, platform="cpu")
    finished.set()
    print(json.dumps([max(sizes) - sizes[0], batches[0].memory]))


def memory() -> Iterator[Result]:
    for name in CASES:
        measured = process(["-W", "ignore", "-m", "benchmarks.memory", name])
        used, estimate = json.loads(measured.output)
        planned = f"estimate {format_bytes(estimate)}"
        yield Result(f"Memory: {name}", format_bytes(used), planned, used / estimate, "<= 1")


if __name__ == "__main__":
    _measure(sys.argv[1])
