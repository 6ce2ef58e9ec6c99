"""The code for a GPU gives the same digits as the code for a CPU. A CPU runs both of them here."""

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
from tests.simulation.helpers import run_and_xla_warnings
from tests.systems import (
    ALL_AT_ONCE,
    FOUR_USERS,
    RANDOM_TRAFFIC,
    SHARED_MEDIUM,
    TINY_SYSTEMS,
    aoi,
    config,
    crowd,
    deadline,
    paper,
    random_features,
    slow,
    small,
    write_config,
)
from tests.toys import ALL_TOYS


@pytest.fixture(autouse=True)
def cpu_in_place_of_gpu(monkeypatch):
    """Make a sweep find the CPU when it looks for GPUs, and run GPU kernels on it."""
    monkeypatch.setattr(devices, "_devices", lambda platform: jax.local_devices(backend="cpu"))
    monkeypatch.setattr(gpu, "GpuKernel", GpuKernelOnTheHost)
    backend_choice.code_cache.clear()


class Miscompiled(GpuKernelOnTheHost):
    """Runs only the first warp (32 threads), as a launch with a wrong grid size would."""

    def launch(self, shared, arguments, state):
        super().launch(shared, arguments, state[:1])
        return state


@pytest.mark.parametrize(
    ("kernel", "problem"),
    [
        (gpu.GpuKernel, "failed in a short trial"),  # XLA cannot launch PTX on a CPU.
        (Miscompiled, "gave other results than XLA"),
    ],
)
def test_a_kernel_that_fails_its_trial_gives_way_to_xla(kernel, problem, monkeypatch):
    monkeypatch.setattr(gpu, "GpuKernel", kernel)
    settings = small(replicas=20, sweep={"V": [1, 2]})
    results, (warning,) = run_and_xla_warnings(settings, platform="gpu")
    expected = f"psdpp runs on XLA, which is slower, because its GPU kernel {problem}"
    assert warning.startswith(expected)
    assert (results["backend"] == "xla").all()
    assert_same_results(results, aoi_jax.run(settings, platform="cpu"))


USER_MODELS = config(
    2,
    6,
    aoi(0.9, 0.6, harq=[0.5, 0.8], battery={"capacity": 3, "harvest": 0.6}, aoi_limit=5),
    {"kind": "flow", "period": 2, "arrival": 0.6, "deadline": 3, "channel": {"p": 0.7}},
    budget=1.3,
    policies=["psdpp"],
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        USER_MODELS,
        SHARED_MEDIUM | {"policies": ["psdpp"]},
        SHARED_MEDIUM | {"policies": ["aloha"], "access": "random"},
    ],
    ids=["models", "conflicts", "random access"],
)
def test_models_and_the_medium_have_the_same_digits_on_every_back_end(system):
    settings = system | {"slots": 500, "replicas": 3}
    runs = {"llvm": {"platform": "cpu"}, "ptx": {"platform": "gpu"}}
    reference, _ = run_and_xla_warnings(settings, platform="cpu", backend="xla")
    for backend, options in runs.items():
        results, _ = run_and_xla_warnings(settings, **options)
        assert (results["backend"] == backend).all()
        assert_same_results(results, reference)


@pytest.mark.slow
def test_a_system_too_large_for_a_thread_runs_on_xla():
    settings = config(1, 5, aoi(0.9, 0.5, count=4000), policies=["psdpp"], slots=3, replicas=1)
    results, (warning,) = run_and_xla_warnings(settings, platform="gpu")
    assert "bytes of arrays in a GPU's thread" in warning
    assert results["backend"] == "xla"


SLOW_CASES = [
    *(("random_traffic", label) for label in pinned.PER_SLOT + pinned.EXACT),
    ("one_slot_frames", "reuse"),
    ("forty_users", "round_robin"),
    ("paper", "pfdpp"),
    ("long_frames", "psdpp"),
    ("four_channels", "lookahead"),
    ("forty_users", "learned"),
    ("forty_users", "own"),
    ("ages_only", "randomized"),
    ("deadlines_only", "own"),
    ("separate_cycles", "optimal"),
    ("budgets", "lagrangian"),
    ("costs", "greedy"),
    ("mixed_crowd", "whittle_exact"),
]


@pytest.mark.parametrize(
    ("name", "label"), [("random_traffic", "own"), *(slow(*case) for case in SLOW_CASES)]
)
def test_the_pinned_digits(name, label, monkeypatch):
    if name == "four_channels":  # With this many states, a CPU needs minutes for an unrolled DP.
        monkeypatch.setattr("aoi_jax.solvers.frame.induction.UNROLLED_ON_A_GPU", 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".* runs on XLA")
        pinned.assert_as_pinned(name, label, platform="gpu")


def random_system(seed):
    random = np.random.default_rng(seed)
    longest = int(random.choice([1, 2, 7, 37]))

    def channel_probabilities():
        """Return one number for a Bernoulli channel, or two for a Gilbert-Elliott channel."""
        return random.uniform(0.2, 1, random.integers(1, 3)).round(2).tolist()

    packets = {0: 0.4, longest: 0.6} if seed % 2 else 1
    users = (
        aoi(*channel_probabilities(), count=int(random.choice([1, 2, 9]))),
        deadline(packets, 0.123456789, *channel_probabilities()),
    )
    length = {1: 0.3, longest: 0.7} if longest > 1 and seed % 3 == 0 else longest
    return config(length, int(random.choice([3, 200])), *users)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [*map(random_system, range(6)), ALL_TOYS])
def test_random_systems(settings):
    settings = settings | {
        "slots": 2500,
        "warmup": 99,
        "replicas": 3,
        "sweep": {"seed": [1, 2**33]},
    }
    on_gpu = aoi_jax.run(settings, policies=[pinned.Own()], platform="gpu")
    on_cpu = aoi_jax.run(settings, policies=[pinned.Own()], platform="cpu")
    assert (on_gpu["backend"] == "ptx").all()
    assert_same_results(on_gpu, on_cpu)


@pytest.mark.slow
def test_optima_side_by_side(monkeypatch):
    batch_sizes = []

    def note_batch_size(*arguments):
        batch_sizes.append(len(arguments[3]))  # This argument has an entry for each solve.
        return value_iteration.solve_batch(*arguments)

    monkeypatch.setattr(best_response, "solve_batch", note_batch_size)
    sweep = {"users.b.target": [0.5, 1, 1.5, 2.9], "seed": [3, 4]}
    settings = small(optimum=True, frontier=True, sweep=sweep)
    on_gpu, on_cpu = (aoi_jax.run(settings, platform=platform) for platform in ("gpu", "cpu"))
    assert set(batch_sizes) == {16}
    xr.testing.assert_equal(on_gpu["aoi"], on_cpu["aoi"])
    for name in ("aoi_optimal", "gap", "frontier_aoi"):
        xr.testing.assert_allclose(on_gpu[name], on_cpu[name], atol=1e-6)


@pytest.mark.parametrize("users", [(3, 5), (2, 0), (0, 1)])
def test_both_forms_of_the_network_agree(users):
    random = np.random.default_rng(0)
    network = jax.tree.map(
        lambda weights: random.normal(0, 0.3, weights.shape).astype("f4"),
        Network(6, jax.random.key(0)),
    )
    features = [random.normal(size=(count, 14)).astype("f4") for count in users]
    by_sums = jax.jit(Network.forward_on_gpu)(network, *features)
    by_matrices = jax.jit(Network.forward)(network, *features)
    for from_sums, from_matrices in zip(by_sums, by_matrices, strict=True):
        np.testing.assert_allclose(from_sums, from_matrices, atol=1e-5)


def plan_of(settings, **machine):
    """Return the planned batches, keyed by whether they run on the GPU."""
    study = Study(read_sweep(settings), devices.local_workers(Machine(devices=1, **machine)))
    return {workers.on_gpu: batches for workers, batches in study.plan() if batches}


def test_a_gpu_gets_all_points_and_seeds_in_one_batch():
    settings = TINY_SYSTEMS[1] | {
        "policies": ["learned", "pfdpp"],
        "sweep": {"V": [1, 2], "seed": [1, 2, 3]},
    }
    planned = plan_of(settings, platform="gpu")[True]
    assert [(len(batch.rows), batch.chunk_size, batch.seed_count) for batch in planned] == [
        (6, 32, 6)
    ] * 2


def test_each_piece_of_work_goes_where_it_should_be_faster(tmp_path, capsys, monkeypatch):
    assert set(plan_of(paper(replicas=288))) == {False}
    assert set(plan_of(paper(replicas=50_000))) == {True}
    assert set(plan_of(paper(replicas=50_000), platform="cpu")) == {False}
    mixed = plan_of(FOUR_USERS | {"policies": ["psdpp", "pfdpp"], "replicas": 128})
    first_labels = {on_gpu: batches[0].rows[0].label for on_gpu, batches in mixed.items()}
    assert first_labels == {False: "psdpp", True: "pfdpp"}
    # The command must not set JAX's global options in the process that runs the tests.
    monkeypatch.setattr("aoi_jax.sweep.cli._configure_jax", lambda platform: None)
    path = write_config(
        tmp_path / "four.yaml", FOUR_USERS | {"policies": ["psdpp", "pfdpp"], "replicas": 128}
    )
    assert command([str(path), "--dry-run", "--devices", "2"]) == 0
    assert "on 2 x cpu (psdpp); 1, 1 at a time on 1 x cpu (pfdpp)" in capsys.readouterr().out


@pytest.mark.slow
def test_the_gpu_benchmark_runs():
    from benchmarks.gpu import gpu

    assert len(list(gpu(slots=40, replicas=2, batch=4))) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "policy"),
    [
        (ALL_AT_ONCE, "psdpp"),
        (crowd(5), "round_robin"),
        (random_features(2), "pfdpp"),
        (ALL_AT_ONCE, "lagrangian"),
        (RANDOM_TRAFFIC, Persistent()),
    ],
)
def test_features_beyond_the_basic_model(settings, policy, monkeypatch):
    monkeypatch.setattr("aoi_jax.solvers.frame.induction.UNROLLED_ON_A_GPU", 1)
    settings = settings | {"slots": 900, "replicas": 3, "policies": [policy]}
    assert_same_results(*(aoi_jax.run(settings, platform=platform) for platform in ("gpu", "cpu")))
