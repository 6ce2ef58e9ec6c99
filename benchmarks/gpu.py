"""A GPU against this machine's CPU. Not part of the default run."""

import functools
from collections.abc import Iterator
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
from benchmarks.measure import Result, race, require, seconds
from benchmarks.systems import config, system


def _contest(work: str, run: Any, rtol: float) -> Result:
    runs = [functools.partial(run, platform) for platform in ("gpu", "cpu")]
    require(np.allclose(*(np.asarray(each()) for each in runs), rtol=rtol), work)
    there, here = race(*runs, rounds=2)
    return Result(work, f"GPU {seconds(there)}", f"CPU {seconds(here)}", here / there)


def _mean_aoi(given: dict[str, Any], platform: str) -> np.ndarray:
    return aoi_jax.run(given, platform=platform)["aoi"].mean("replica").to_numpy()


@with_float64
def _frame_values(batch: int, platform: str) -> jax.Array:
    (workers,), paper = devices.local_workers(Machine(1, platform)), system()
    prices = Prices(np.full(batch, 5.0), np.linspace(0.1, 66, batch)[None])
    grid = Grid.reachable(paper.shape, workers.on_gpu)
    solve = functools.partial(solve_frames, grid, paper, prices)
    with workers.executor(1) as on_device:
        return on_device.submit(with_float64(solve), np.zeros(()), False).result()[0]


def gpu(slots: int = 50_000, replicas: int = 1024, batch: int = 4096) -> Iterator[Result]:
    for policy in ("psdpp", "pfdpp"):
        for points, width in ((9, 32), (64, replicas)):
            sweep = {"V": {"start": 1, "stop": 100, "num": points}}
            given = config(policies=policy, slots=slots, replicas=width, sweep=sweep)
            work = f"{policy}, {points} V x {width:,} replicas"
            yield _contest(work, functools.partial(_mean_aoi, given), 1e-4)
    for size in (1, batch):
        yield _contest(f"Frame DP, batch {size:,}", functools.partial(_frame_values, size), 1e-11)
