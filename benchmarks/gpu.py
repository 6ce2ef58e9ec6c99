"""Time a GPU against this machine's CPU. This runs only on request: `python -m benchmarks gpu`."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import aoi_jax
from aoi_jax.compiler.runtime import with_float64
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.frame.induction import solve_frames
from aoi_jax.solvers.grid import Grid
from aoi_jax.sweep.execution import devices
from aoi_jax.sweep.execution.workers import Machine
from benchmarks.measure import Result, best_times, format_seconds, require
from benchmarks.systems import config, system


def _compare_platforms(work: str, run: Callable[[str], Any], rtol: float) -> Result:
    """Check that `run("gpu")` and `run("cpu")` agree within `rtol`, and then time them."""
    on_gpu = functools.partial(run, "gpu")
    on_cpu = functools.partial(run, "cpu")
    require(np.allclose(np.asarray(on_gpu()), np.asarray(on_cpu()), rtol=rtol), work)
    gpu_time, cpu_time = best_times(on_gpu, on_cpu, rounds=2)
    return Result(
        work,
        f"GPU {format_seconds(gpu_time)}",
        f"CPU {format_seconds(cpu_time)}",
        cpu_time / gpu_time,
    )


def _mean_aoi(run_config: dict[str, Any], platform: str) -> np.ndarray:
    return aoi_jax.run(run_config, platform=platform)["aoi"].mean("replica").to_numpy()


@with_float64
def _frame_values(batch: int, platform: str) -> jax.Array:
    """Solve the paper's frame for V = 5 and `batch` values of Z, and return the optimal costs."""
    (workers,) = devices.local_workers(Machine(1, platform))
    paper_system = system()
    prices = Prices(np.full(batch, 5.0), np.linspace(0.1, 66, batch)[None])
    grid = Grid.reachable(paper_system.shape, workers.on_gpu)
    terminal_value = np.zeros(())
    keep_values = False
    solve = functools.partial(solve_frames, grid, paper_system, prices, terminal_value, keep_values)
    with workers.executor(1) as executor:
        # The executor has a thread of its own, where float64 has to be turned on again.
        values, _ = executor.submit(with_float64(solve)).result()
        return values


def gpu(slots: int = 50_000, replicas: int = 1024, batch: int = 4096) -> Iterator[Result]:
    """Compare the platforms on a small and a large batch, of rollouts and of frame solves.

    `replicas` and `batch` set the sizes of the large batches.
    """
    for policy in ("psdpp", "pfdpp"):
        for points, replica_count in ((9, 32), (64, replicas)):
            sweep = {"V": {"start": 1, "stop": 100, "num": points}}
            run_config = config(policies=policy, slots=slots, replicas=replica_count, sweep=sweep)
            work = f"{policy}, {points} V x {replica_count:,} replicas"
            yield _compare_platforms(work, functools.partial(_mean_aoi, run_config), rtol=1e-4)
    for size in (1, batch):
        work = f"Frame DP, batch {size:,}"
        yield _compare_platforms(work, functools.partial(_frame_values, size), rtol=1e-11)
