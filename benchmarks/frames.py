"""Frame solves against Numba and QuantEcon, in float64. All sides give every slot's picks."""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.measure import CORES, Result, on_all_cores, process, race, require, seconds

BATCH, BATCHES = 64, 20
MILLION = {"max_age": 20, "packets": 7, "sensors": 3}  # 1,024,000 states


def our_solver(
    backlogs: np.ndarray, *, reachable: bool, keep_values: bool = False, **sizes: int
) -> Callable[[], Any]:
    import jax

    from aoi_jax.compiler.runtime import with_float64
    from aoi_jax.solvers.bellman import Prices
    from aoi_jax.solvers.frame.induction import solve_frames
    from aoi_jax.solvers.grid import Grid
    from benchmarks.systems import system

    built = system(**sizes)
    grid = (Grid.reachable if reachable else Grid.full)(built.shape)
    inputs = with_float64(jax.device_put)(
        (built, Prices(np.full(len(backlogs), 5.0), backlogs[None]), np.zeros(()))
    )
    return with_float64(lambda: jax.block_until_ready(solve_frames(grid, *inputs, keep_values)))


def _quantecon(**sizes: int) -> Callable[[float], Any]:
    from quantecon.markov import backward_induction

    from benchmarks import peer_quantecon

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns that a discount of 1 needs a finite horizon
        frame = peer_quantecon.build(**sizes)
    return lambda Z: backward_induction(frame.priced(5.0, Z), 20)


def _time_peer_solves() -> float:
    solve = _quantecon(max_age=20, packets=15, sensors=1)
    return race(lambda: [solve(Z) for Z in range(BATCH * BATCHES // 4)], rounds=10)[0] / (
        BATCH * BATCHES // 4
    )


def small() -> Iterator[Result]:
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    backlogs = np.linspace(0.1, 66, BATCH)
    expected = -np.stack(
        [_quantecon(max_age=20, packets=15, sensors=1)(Z)[0][:20] for Z in backlogs[::9]], axis=-1
    )
    # QuantEcon holds the interpreter lock, so it gets a process for each core.
    with ProcessPoolExecutor(len(CORES), get_context("spawn")) as pool:
        peer = 1 / sum(
            1 / future.result() for future in [pool.submit(_time_peer_solves) for _ in CORES]
        )
    solve = our_solver(backlogs, reachable=False, keep_values=True)
    values = np.asarray(solve()[0])[::-1, ..., ::9].reshape(expected.shape)
    require(np.allclose(values, expected, rtol=1e-11, atol=1e-9), "the frame's values")
    (took,) = race(on_all_cores(lambda: [solve()[0].shape for _ in range(BATCHES)]), rounds=10)
    ours, work = took / (BATCH * BATCHES * len(CORES)), "Frame solve, all states and all values"
    yield Result(work, seconds(ours), f"QuantEcon {seconds(peer)}", peer / ours)


def solver_in_lanes(backlogs: np.ndarray) -> Any:
    """The solve as pfDPP's kernel holds it, with a price in each lane. `run` solves them all."""
    import equinox as eqx
    import jax

    from aoi_jax.compiler import cpu
    from aoi_jax.compiler.program import Lanes, one_lane_of
    from aoi_jax.policies.pfdpp.frame_solvers import EveryFrameSolver
    from aoi_jax.solvers.grid import Grid
    from benchmarks.systems import system

    grid = Grid.reachable((paper := system()).shape)
    shared = EveryFrameSolver(np.zeros((1,) * len(grid.sizes))), paper
    state = backlogs[None], np.zeros((grid.cells, len(backlogs)), np.int8)

    def solve(shared: Any, state: Any) -> Any:
        return state[0], shared[0].solve(grid, shared[1], state[0])

    width = cpu.lanes_for(len(backlogs), EveryFrameSolver.item_bytes)
    shared = eqx.filter(shared, eqx.is_array)
    with jax.enable_x64(True):
        return Lanes(cpu.CpuKernel(solve, (shared, one_lane_of(state)), width), shared, state)


def lanes() -> Iterator[Result]:
    """On one core, with the same states and picks. Each side keeps the layout that suits it."""
    from benchmarks import peer_simd

    backlogs, width = np.linspace(0.1, 66, BATCH), peer_simd.LANES
    compiled, on_xla = solver_in_lanes(backlogs), our_solver(backlogs, reachable=True)
    V, parts = np.full(width, 5.0), np.split(backlogs, BATCH // width)
    compiled.run()
    values, picks = peer_simd.solve_frames(V, parts[0])
    require(np.allclose(on_xla()[0][..., :width], values, rtol=1e-11), "the frame's values")
    for ours in (compiled.read()[1], on_xla()[1]):
        require(np.array_equal(ours[..., :width].ravel(), picks.ravel()), "the frame's picks")
    *times, peer = race(
        compiled.run,
        on_xla,
        lambda: [peer_simd.solve_frames(V, part)[0].shape for part in parts],
        rounds=400,
    )
    for took, where, target in zip(times, ("compiled", "on XLA"), (">= 0.6", ""), strict=True):
        work, theirs = f"Frame solve, reachable states, one core, {where}", seconds(peer / BATCH)
        yield Result(work, seconds(took / BATCH), f"SIMD Numba {theirs}", peer / took, target)


def _million_alone(side: str) -> None:
    """Runs in a process of its own, for its peak memory."""
    import resource
    import time

    if side == "ours":
        our_solver(np.ones(1), reachable=True, max_age=2, packets=1)()
    else:
        _quantecon(max_age=2, packets=1, sensors=1)(1.0)
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    if side == "ours":
        solve = our_solver(np.array([33.0]), reachable=False, keep_values=True, **MILLION)
        solve()
        setup, first_values = time.perf_counter() - began, np.array(solve()[0][-1])
    else:
        solve_at = _quantecon(**MILLION)
        setup, solve = time.perf_counter() - began, lambda: solve_at(33.0)
        first_values = -solve()[0][0]
    sample = first_values.ravel()[::997].tolist()
    print(
        json.dumps(
            {
                "setup": setup,
                "solve": race(solve, rounds=3)[0],
                "sample": sample,
                "before": before * 1024,
            }
        )
    )


def million() -> Iterator[Result]:
    from aoi_jax.config.units import format_bytes

    # QuantEcon cannot spread one solve over cores, so both sides get one.
    runs = [process(["-m", "benchmarks.frames", side], CORES[:1]) for side in ("ours", "peer")]
    ours, peer = (json.loads(run.output) for run in runs)
    require(np.allclose(ours["sample"], peer["sample"], rtol=1e-11), "the large frame's values")
    note = f"one core; first call {seconds(ours['setup'])}, matrix build {seconds(peer['setup'])}"
    yield Result(
        "Frame solve, 1,024,000 states, every slot's values",
        seconds(ours["solve"]),
        f"QuantEcon {seconds(peer['solve'])}",
        peer["solve"] / ours["solve"],
        ">= 5",
        note,
    )
    whole = [run.peak_bytes for run in runs]
    grown = [whole[0] - ours["before"], whole[1] - peer["before"]]
    for name, (small, large) in (("beyond start-up", grown), ("of the whole process", whole)):
        yield Result(
            f"The same, peak memory {name}",
            format_bytes(small),
            f"QuantEcon {format_bytes(large)}",
            large / small,
            ">= 5",
        )


if __name__ == "__main__":
    _million_alone(sys.argv[1])
