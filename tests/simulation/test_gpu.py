"""What a GPU would run gives the CPU's digits, when a CPU runs it in the GPU's place."""

import warnings

import jax
import numpy as np
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.compiler import gpu
from aoi_jax.policies.learned.network import Network
from aoi_jax.simulation import backend_choice
from aoi_jax.solvers.optimum import best_response, value_iteration
from aoi_jax.sweep.cli import command
from aoi_jax.sweep.execution import devices
from aoi_jax.sweep.execution.workers import Machine
from aoi_jax.sweep.loading import read_sweep
from aoi_jax.sweep.study import Study
from tests import pinned
from tests.checks import assert_same_results
from tests.compiler.harness import GpuKernelOnTheHost
from tests.sample_policies import Persistent
from tests.simulation.test_backends import sweep_warnings
from tests.systems import (
    ALL_AT_ONCE,
    FOUR,
    RANDOM_TRAFFIC,
    TINY,
    aoi,
    config,
    crowd,
    deadline,
    paper,
    random_features,
    small,
    write,
)
from tests.toys import ALL_TOYS


@pytest.fixture(autouse=True)
def a_cpu_that_poses_as_a_gpu(monkeypatch):
    monkeypatch.setattr(devices, "_devices", lambda platform: jax.local_devices(backend="cpu"))
    monkeypatch.setattr(gpu, "GpuKernel", GpuKernelOnTheHost)
    backend_choice.compiled.clear()


class Miscompiled(GpuKernelOnTheHost):
    """Leaves the second warp as it was, as a wrong grid size would."""

    def launch(self, shared, arguments, state):
        super().launch(shared, arguments, state[:1])
        return state


@pytest.mark.parametrize(
    ("kernel", "fault"),
    [
        (gpu.GpuKernel, "failed in a short trial"),  # XLA cannot launch PTX on a CPU
        (Miscompiled, "gave other results than XLA"),
    ],
)
def test_a_kernel_that_fails_its_trial_gives_way_to_xla(kernel, fault, monkeypatch):
    monkeypatch.setattr(gpu, "GpuKernel", kernel)
    given = small(replicas=20, sweep={"V": [1, 2]})
    results, (line,) = sweep_warnings(given, platform="gpu")
    assert line.startswith(f"psdpp runs on XLA, which is slower, because its GPU kernel {fault}")
    assert (results["backend"] == "xla").all()
    assert_same_results(results, aoi_jax.run(given, platform="cpu"))


@pytest.mark.slow
def test_a_system_too_large_for_a_thread_runs_on_xla():
    given = config(1, 5, aoi(0.9, 0.5, count=4000), policies=["psdpp"], slots=3, replicas=1)
    results, (line,) = sweep_warnings(given, platform="gpu")
    assert "bytes of arrays in a GPU's thread" in line
    assert results["backend"] == "xla"


QUICK = [("random_traffic", "own")]
SLOW = [("random_traffic", label) for label in pinned.PER_SLOT + pinned.EXACT]
SLOW += [("one_slot_frames", "reuse"), ("forty_users", "round_robin")]
SLOW += [("paper", "pfdpp"), ("long_frames", "psdpp"), ("four_channels", "lookahead")]
SLOW += [("forty_users", "learned"), ("forty_users", "own"), ("ages_only", "randomized")]
SLOW += [("deadlines_only", "own"), ("separate_cycles", "optimal")]
SLOW += [("budgets", "lagrangian"), ("costs", "greedy"), ("mixed_crowd", "whittle_exact")]


@pytest.mark.parametrize(
    ("name", "label"), QUICK + [pytest.param(*case, marks=pytest.mark.slow) for case in SLOW]
)
def test_the_pinned_digits(name, label, monkeypatch):
    if name == "four_channels":  # on this grid, a CPU takes minutes over fused, unrolled backups
        monkeypatch.setattr("aoi_jax.solvers.frame.induction.UNROLLED_ON_A_GPU", 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".* runs on XLA")
        pinned.assert_as_pinned(name, label, platform="gpu")


def random_system(seed):
    random = np.random.default_rng(seed)
    longest = int(random.choice([1, 2, 7, 37]))

    def chances():
        return random.uniform(0.2, 1, random.integers(1, 3)).round(2).tolist()

    packets = [1, {0: 0.4, longest: 0.6}][seed % 2]
    users = (
        aoi(*chances(), count=int(random.choice([1, 2, 9]))),
        deadline(packets, 0.123456789, *chances()),
    )
    length = {1: 0.3, longest: 0.7} if longest > 1 and seed % 3 == 0 else longest
    return config(length, int(random.choice([3, 200])), *users)


@pytest.mark.slow
@pytest.mark.parametrize("given", [*map(random_system, range(6)), ALL_TOYS])
def test_random_systems(given):
    given = given | {"slots": 2500, "warmup": 99, "replicas": 3, "sweep": {"seed": [1, 2**33]}}
    runs = [aoi_jax.run(given, policies=[pinned.Own()], platform=kind) for kind in ("gpu", "cpu")]
    assert (runs[0]["backend"] == "ptx").all()
    assert_same_results(*runs)


@pytest.mark.slow
def test_optima_side_by_side(monkeypatch):
    widths = []
    monkeypatch.setattr(
        best_response,
        "responses",
        lambda *given: widths.append(len(given[3])) or value_iteration.responses(*given),
    )
    sweep = {"users.b.target": [0.5, 1, 1.5, 2.9], "seed": [3, 4]}
    given = small(optimum=True, frontier=True, sweep=sweep)
    on_gpu, narrow = (aoi_jax.run(given, platform=kind) for kind in ("gpu", "cpu"))
    assert set(widths) == {16}
    xr.testing.assert_equal(on_gpu["aoi"], narrow["aoi"])
    for name in ("aoi_optimal", "gap", "frontier_aoi"):
        xr.testing.assert_allclose(on_gpu[name], narrow[name], atol=1e-6)


@pytest.mark.parametrize("users", [(3, 5), (2, 0), (0, 1)])
def test_both_forms_of_the_network_agree(users):
    random = np.random.default_rng(0)
    network = jax.tree.map(
        lambda own: random.normal(0, 0.3, own.shape).astype("f4"), Network(6, jax.random.key(0))
    )
    features = [random.normal(size=(count, 14)).astype("f4") for count in users]
    for by_sums, by_matrices in zip(
        *(jax.jit(form)(network, *features) for form in (Network.by_sums, Network.by_matrices)),
        strict=True,
    ):
        np.testing.assert_allclose(by_sums, by_matrices, atol=1e-5)


def batches(given, **machine):
    study = Study(read_sweep(given), devices.local_workers(Machine(devices=1, **machine)))
    return {workers.on_gpu: batches for workers, batches in study.plan() if batches}


def test_a_gpu_gets_wide_batches():
    given = TINY[1] | {"policies": ["learned", "pfdpp"], "sweep": {"V": [1, 2], "seed": [1, 2, 3]}}
    planned = batches(given, platform="gpu")[True]
    assert [(len(batch.rows), batch.chunk, batch.seeds) for batch in planned] == [(6, 32, 6)] * 2


def test_each_piece_of_work_goes_where_it_should_be_faster(tmp_path, capsys, monkeypatch):
    assert set(batches(paper(replicas=288))) == {False}
    assert set(batches(paper(replicas=50_000))) == {True}
    assert set(batches(paper(replicas=50_000), platform="cpu")) == {False}
    mixed = batches(FOUR | {"policies": ["psdpp", "pfdpp"], "replicas": 128})
    assert {on_gpu: own[0].rows[0].label for on_gpu, own in mixed.items()} == {
        False: "psdpp",
        True: "pfdpp",
    }
    monkeypatch.setattr("aoi_jax.sweep.cli._configure_jax", lambda platform: None)
    given = write(tmp_path / "four.yaml", FOUR | {"policies": ["psdpp", "pfdpp"], "replicas": 128})
    assert command([str(given), "--dry-run", "--devices", "2"]) == 0
    assert "on 2 x cpu (psdpp); 1, 1 at a time on 1 x cpu (pfdpp)" in capsys.readouterr().out


@pytest.mark.slow
def test_the_gpu_benchmark_runs():
    from benchmarks.gpu import gpu

    assert len(list(gpu(slots=40, replicas=2, batch=4))) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("given", "policy"),
    [
        (ALL_AT_ONCE, "psdpp"),
        (crowd(5), "round_robin"),
        (random_features(2), "pfdpp"),
        (ALL_AT_ONCE, "lagrangian"),
        (RANDOM_TRAFFIC, Persistent()),
    ],
)
def test_the_wider_model(given, policy, monkeypatch):
    monkeypatch.setattr("aoi_jax.solvers.frame.induction.UNROLLED_ON_A_GPU", 1)
    given = given | {"slots": 900, "replicas": 3, "policies": [policy]}
    assert_same_results(*(aoi_jax.run(given, platform=kind) for kind in ("gpu", "cpu")))
