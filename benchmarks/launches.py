"""What each hot kernel asks of an A100, counted from the compiled program. Nothing is timed."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from aoi_jax.compiler.gpu import WARP
from aoi_jax.compiler.runtime import with_float64
from aoi_jax.config.units import format_bytes
from aoi_jax.model.pytrees import stack
from aoi_jax.model.system import System
from aoi_jax.policies.learned import training
from aoi_jax.policies.pfdpp.frame_solvers import EveryFrameSolver
from aoi_jax.simulation.backends import GpuThreads, Xla
from aoi_jax.simulation.batch import set_up
from aoi_jax.simulation.counts import Counts
from aoi_jax.simulation.tally import checkpoints
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.frame.induction import backward_induction
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum import value_iteration
from aoi_jax.solvers.optimum.best_response import Request
from aoi_jax.solvers.optimum.constrained import SOLVES_ON_A_GPU, optimum_bytes
from aoi_jax.sweep.execution.workers import Workers
from aoi_jax.sweep.loading import read_sweep
from aoi_jax.sweep.plan import plan_batches
from aoi_jax.sweep.rows import Row, plan_rows
from benchmarks import a100
from benchmarks.measure import OUT

_A100 = Workers(1, 40 * 10**9, 40 * 10**9, True, "A100", lambda _: None)
_DP_BATCH = 4096


class Kernel(NamedTuple):
    steps: int  # slots, backups or iterations in one call
    counts: a100.Counts
    device_bytes: int
    planned_bytes: int
    compile_seconds: float
    hlo: str
    thread: a100.Thread | None = None  # for a kernel of our own compiler

    @property
    def launches(self) -> float:
        return self.counts.launches / self.steps


def _compiled(steps: int, planned: int, kernel: Any, *arguments: Any, static: int = 0) -> Kernel:
    began = time.perf_counter()
    program = a100.compile_for_a100(kernel, *arguments, static=static)
    took, hlo = time.perf_counter() - began, program.as_text()
    return Kernel(steps, a100.count(hlo), a100.device_bytes(program), planned, took, hlo)


def _rows(config: Any, policy: Any, **overrides: Any) -> list[Row]:
    # How long `learned` trains does not change its program.
    entry = {"name": policy, "steps": 1} if policy == "learned" else policy
    return plan_rows(read_sweep(config, {"policies": [entry], **overrides}), _A100)


def _system(config: str) -> System:
    return _rows(config, "psdpp")[0].system


def rollouts(config: Any, policy: Any, **overrides: Any) -> Kernel:
    """The first batch that a sweep would give to one GPU, for a slot."""
    batch = plan_batches(_rows(config, policy, **overrides), _A100)[0]
    systems, planner = [row.system for row in batch.rows], batch.rows[0].policy
    if work := planner.training(systems[0], 0):
        planner, _ = work.finish(work.run(lambda share: None))
    schedulers = [planner.extensible_scheduler(system).for_gpu() for system in systems]
    seeds, first = [row.seed for row in batch.rows[: batch.seeds]], batch.rows[0]
    with jax.enable_x64(True):
        arrays = set_up(schedulers, systems, seeds, batch.chunks[0], Counts.at_start(systems[0]))
        if batch.backend == "xla":  # its loop over frames is counted as one trip
            function, examples = Xla.jitted(arrays)
            return _compiled(first.system.shape.frame_length, batch.memory, function, *examples)
        kernel = GpuThreads.compile(arrays)
    program, warps = kernel.program, math.ceil(arrays.points * arrays.replicas / WARP)
    sizes = (1, program.shared.bytes), (1, program.arguments.bytes), (warps, program.state.bytes)
    blocks = (jax.ShapeDtypeStruct(size, np.uint8) for size in sizes)
    # A run makes one call for each checkpoint, and more only if a call would outlast 0.25 s.
    slots = first.frames * first.system.shape.frame_length // len(checkpoints(first.frames))
    compiled = _compiled(slots, batch.memory, kernel.jitted, *blocks)
    return compiled._replace(thread=a100.thread_needs(kernel.ptx))


@with_float64
def frame_dp() -> Kernel:
    """For a backup."""
    system, prices = _system("fig2"), Prices(np.ones(_DP_BATCH), np.ones((1, _DP_BATCH)))
    grid = Grid.reachable(system.shape, on_gpu=True)
    planned = _DP_BATCH * EveryFrameSolver.footprint(system.shape, on_gpu=True).per_rollout
    kernel = jax.jit(functools.partial(backward_induction, grid))
    return _compiled(grid.shape.frame_length, planned, kernel, system, prices, np.zeros(()))


@with_float64
def optimum() -> Kernel:
    """For one value iteration, the greedy picks, and one step towards the steady state."""
    system = _system("fig2")
    requests = stack([Request(system, np.ones(1)).arguments()] * SOLVES_ON_A_GPU)
    grid = Grid.reachable(system.shape, on_gpu=True)
    planned = SOLVES_ON_A_GPU * optimum_bytes(system.shape)
    return _compiled(1, planned, value_iteration.responses, grid, *requests, static=1)


def training_step() -> Kernel:
    (row, *_), key = _rows("many_users", "learned"), jax.random.key(0)
    start = training.start_training(row.system, 32, 10, key)
    planned = row.policy.footprint(row.system.shape, on_gpu=True)
    return _compiled(1, planned.fixed, training.train_some, *start, key, np.int32(1))


ROLLOUTS = [
    ("fig2", "psdpp"),
    ("fig2", "pfdpp"),
    ("many_users", "learned"),
    ("many_users", "psdpp"),
]
ROLLOUTS += [("four_users", "psdpp"), ("four_users", "pfdpp"), ("fig2", "optimal")]
ROLLOUTS += [("many_users", "lagrangian")]
OTHERS: dict[str, Callable[[], Kernel]] = {
    "fig2, psdpp, 9 V x 4,096 replicas: a slot": lambda: rollouts("fig2", "psdpp", replicas=4096),
    f"Frame DP, batch {_DP_BATCH:,}: a backup": frame_dp,
    f"Optimum, {SOLVES_ON_A_GPU} at once: one trip of each loop": optimum,
    "Training on many_users: a step": training_step,
}


def _print(name: str, kernel: Kernel) -> None:
    counts = kernel.counts
    moved = format_bytes(math.ceil((counts.bytes_read + counts.bytes_written) / kernel.steps))
    thread = ("", *kernel.thread) if kernel.thread else (moved, "", "", "")
    memory = map(format_bytes, (kernel.device_bytes, kernel.planned_bytes))
    cells = name, f"{kernel.steps:,}", f"{kernel.launches:.3g}", counts.waits, *thread, *memory
    print("|", " | ".join(map(str, cells)), f"| {kernel.compile_seconds:.0f} s |", flush=True)


def launches() -> None:
    a100.require_compiler()
    (folder := OUT / "hlo").mkdir(parents=True, exist_ok=True)
    heads = "Program: step", "Steps a call", "Launches a step", "Waits a call", "Bytes moved a step"
    heads += "Registers", "Stack bytes", "Spilled bytes"
    heads += "Device memory", "Planner's estimate", "Compile"
    print("|", " | ".join(heads), "|\n" + "|---" * len(heads) + "|")
    for config, policy in ROLLOUTS:
        _print(f"{config}, {policy}: a slot", kernel := rollouts(config, policy))
        (folder / f"{config}-{policy}-{kernel.steps}.hlo").write_text(kernel.hlo)
    for name, build in OTHERS.items():
        _print(name, build())
    print(f"\nThe rollout programs are in {folder}. The host also waits about four times a second.")
