"""Rollouts against Numba, with the same cores and the same statistics."""

import functools
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import aoi_jax
from aoi_jax.report.confidence import half_width
from aoi_jax.simulation import backend_choice
from aoi_jax.simulation.tally import checkpoints
from aoi_jax.solvers.frame.table import GrowingTable
from benchmarks import peer_numba, peer_simd
from benchmarks.measure import Result, race, require, seconds, sweep, timed
from benchmarks.release import crowd
from benchmarks.systems import VALUES_OF_V, config, system

FRAMES, REPLICAS = 25_000, 128
SAMPLED_FRAMES = 40


def _numba(method: int, values: list[float], replicas: int, frames: int) -> Callable[[], Any]:
    table = GrowingTable(system(), np.zeros(()), "").up_to(np.inf)[:2]
    rollouts = peer_numba.compile_rollouts(method)
    # Interleaved, so that each thread gets the same mix of V.
    each = np.tile(np.array(values, float), replicas)
    return lambda: peer_numba.means(rollouts(each, checkpoints(frames), *table))


def _vectorised(values: list[float], replicas: int, frames: int) -> Callable[[], Any]:
    given = np.array(values), replicas, checkpoints(frames)
    return lambda: peer_simd.means(peer_simd.rollouts(*given), 20 * frames)


def _ours(policy: str, values: list[float], replicas: int, frames: int) -> Callable[[], xr.Dataset]:
    given = aoi_jax.load_config(
        config(policies=policy, slots=20 * frames, replicas=replicas, sweep={"V": values})
    )
    return lambda: aoi_jax.run(given)


def _require_agreement(ours: pd.DataFrame, outputs: tuple[np.ndarray, ...]) -> None:
    """Within five standard errors, since many means are compared."""
    user = next(name for name in ours if name.startswith("throughput.")).partition(".")[2]
    columns = ("aoi", "aoi_ci95"), (f"throughput.{user}", f"throughput_ci95.{user}")
    for (mean, interval), samples in zip(columns, outputs, strict=True):
        by_v = samples.reshape(-1, len(ours)).T
        require(
            (
                abs(ours[mean] - by_v.mean(axis=1))
                <= 2.5 * np.hypot(ours[interval], half_width(by_v)) + 1e-9
            ).all(),
            mean,
        )


def _contest(
    work: str, ours: Callable[[], xr.Dataset], peer: Callable[[], Any], slots: int, target: str
) -> Result:
    results, outputs = [], []
    backend_choice.compiled.clear()
    first = timed(lambda: results.append(ours())), timed(lambda: outputs.append(peer()))
    _require_agreement(aoi_jax.summary(results[0]), outputs[0])
    best = race(ours, peer, rounds=3)
    note = "compile " + " and ".join(
        seconds(max(cold - warm, 0)) for cold, warm in zip(first, best, strict=True)
    )
    return Result(
        work,
        f"{slots / best[0] / 1e6:.0f}M slots/s",
        f"Numba {slots / best[1] / 1e6:.0f}M slots/s",
        best[1] / best[0],
        target,
        note,
    )


def psdpp() -> Iterator[Result]:
    for points, replicas, frames, target in (
        (32, 128, 12_500, ">= 0.6"),
        (1, 4096, 12_500, ">= 0.6"),
        (1, 8, 250_000, ">= 0.6"),
    ):
        work = np.geomspace(5, 100, points).tolist(), replicas, frames
        few = replicas < peer_simd.WIDTH  # then a scalar loop is the stronger peer
        name = f"psDPP, {points} V x {replicas:,} replicas" + ", scalar peer" * few
        yield _contest(
            name,
            _ours("psdpp", *work),
            _numba(peer_numba.PSDPP, *work) if few else _vectorised(*work),
            points * replicas * frames * 20,
            target,
        )


def pfdpp() -> Iterator[Result]:
    work, slots = (VALUES_OF_V, REPLICAS, FRAMES), len(VALUES_OF_V) * REPLICAS * FRAMES * 20
    ours, per_slot = _ours("pfdpp", *work), _ours("psdpp", *work)
    yield _contest(
        "pfDPP, 9 V x 128 replicas, both given our table",
        ours,
        _numba(peer_numba.TABLE, *work),
        slots,
        ">= 2",
    )
    per_slot()
    with_table, without = race(ours, per_slot, rounds=3)
    yield Result(
        "The same, time against our psDPP",
        seconds(with_table),
        f"psDPP {seconds(without)}",
        with_table / without,
        "<= 1.5",
    )


def backends() -> Iterator[Result]:
    """The compiled kernel against XLA, on the same function."""
    nine_values = {"slots": 100_000, "sweep": {"V": VALUES_OF_V}}
    works = {
        "psDPP, 9 V x 32 replicas": config(policies="psdpp", **nine_values),
        "pfDPP, 9 V x 32 replicas": config(policies="pfdpp", **nine_values),
        "psDPP, 30 users x 32 replicas": crowd(30),
    }
    for name, given in works.items():
        runs = [functools.partial(aoi_jax.run, given, backend=which) for which in ("auto", "xla")]
        require(runs[0]()["aoi"].equals(runs[1]()["aoi"]), "the simulated digits")
        compiled, reference = race(*runs, rounds=3)
        yield Result(name, seconds(compiled), f"`xla` {seconds(reference)}", reference / compiled)


def cold() -> Iterator[Result]:
    sample = VALUES_OF_V, REPLICAS, SAMPLED_FRAMES
    solving = _numba(peer_numba.SOLVE, *sample)
    compiling = timed(solving)
    (sampled,) = race(solving, rounds=2)
    _require_agreement(aoi_jax.summary(_ours("pfdpp", *sample)()), solving())
    runs = [sweep("fig2", "optimum=false", f"replicas={REPLICAS}") for _ in range(3)]
    _require_agreement(
        pd.read_csv(io.StringIO(runs[0].output)),
        _numba(peer_numba.TABLE, VALUES_OF_V, REPLICAS, FRAMES)(),
    )
    ours, peer = (
        min(run.seconds for run in runs),
        sampled * FRAMES / SAMPLED_FRAMES + compiling - sampled,
    )
    note = f"Numba's time is scaled up from {SAMPLED_FRAMES} of {FRAMES:,} frames"
    yield Result(
        "pfDPP, 9 V x 128 replicas, whole process, cold",
        seconds(ours),
        f"The paper's algorithm in Numba {seconds(peer)}",
        peer / ours,
        ">= 150",
        note,
    )
