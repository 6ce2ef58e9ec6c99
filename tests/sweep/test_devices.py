"""Results do not depend on the devices, and the code that is meant for a GPU can run on one.

Without a GPU, that code is exported for CUDA, and the text of the exported program is checked.
"""

import os
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.policies.base.planner import training_of
from aoi_jax.policies.learned import training
from aoi_jax.simulation.backends import Xla
from aoi_jax.simulation.batch import build_batch
from aoi_jax.simulation.counts import Counts
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.frame import induction, switches
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum import value_iteration
from aoi_jax.solvers.optimum.state_space import state_space
from aoi_jax.storage.memo import Memo
from aoi_jax.sweep.loading import read_sweep
from tests.sample_policies import Power
from tests.systems import (
    EVERY_POLICY,
    RANDOM_TRAFFIC,
    aoi,
    config,
    run_command,
    small,
    system_of,
    write_config,
)

HAS_GPU = jax.default_backend() == "gpu"
# Neither its 7 replicas nor its 3 points divide evenly among 2 or 4 devices.
UNEVEN = small(policies=["pfdpp", "whittle"], replicas=7, sweep={"V": [0.3, 1, 3]})


@pytest.mark.slow
def test_results_are_identical_on_1_2_and_4_devices(tmp_path):
    """The last run has four JAX devices, as a machine with four GPUs has."""
    for devices in (1, 2):
        aoi_jax.run(
            UNEVEN, out=tmp_path / str(devices), plots=False, devices=devices, platform="cpu"
        )
    config_file = write_config(tmp_path / "uneven.yaml", UNEVEN)
    flags = "--devices", 4, "--platform", "cpu", "--no-plots", "--out", tmp_path / "4"
    process = run_command(config_file, *flags, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"})
    assert process.returncode == 0, process.stderr
    expected_summary = (tmp_path / "1/summary.csv").read_bytes()
    expected_results = aoi_jax.load_results(tmp_path / "1")
    for folder in (tmp_path / "2", tmp_path / "4"):
        assert (folder / "summary.csv").read_bytes() == expected_summary
        xr.testing.assert_equal(aoi_jax.load_results(folder), expected_results)


@pytest.mark.skipif(HAS_GPU, reason="needs a machine without a GPU")
def test_asking_for_a_missing_gpu_says_how_to_install():
    with pytest.raises(aoi_jax.InputError, match=re.escape("pip install '.[cuda]'")):
        aoi_jax.run(small(), platform="gpu")


def cuda_module(kernel, *arguments):
    """Return the text of a jitted function's program for CUDA, in XLA's language StableHLO."""
    return jax.export.export(
        kernel,
        platforms=["cuda"],
        disabled_checks=[jax.export.DisabledSafetyCheck.custom_call("cu_threefry2x32_ffi")],
    )(*arguments).mlir_module()


def assert_stays_on_the_gpu(text):
    """The program does some work, never calls the host, and multiplies matrices in full precision.

    By default, a GPU would multiply them in TF32, which has fewer digits than float32.
    """
    assert "stablehlo.while" in text or "stablehlo.minimum" in text
    assert not re.search("callback|infeed|outfeed|stablehlo.send", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_the_check_notices_a_callback():
    def calls_the_host(angle):
        return jax.numpy.minimum(jax.pure_callback(np.sin, angle, angle), 0)

    with pytest.raises(AssertionError):
        assert_stays_on_the_gpu(jax.jit(calls_the_host).lower(np.float32(1)).as_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy",
    [
        *EVERY_POLICY,
        {"name": "pfdpp", "method": "reuse"},
        {"name": "pfdpp", "method": "every_frame"},
    ],
    ids=str,
)
def test_rollouts_export_for_cuda(policy):
    system = system_of(
        RANDOM_TRAFFIC | {"max_age": 200} if policy["name"] == "whittle" else RANDOM_TRAFFIC
    )
    planner = read_sweep(small(policies=[policy])).policies[0].policy
    if policy_training := training_of(planner, system, 0):
        planner, _ = policy_training.finish(policy_training.run(lambda share: None))
    scheduler = planner.scheduler(system).for_gpu()
    with jax.enable_x64(True):
        batch = build_batch([scheduler], [system], [0], range(4), Counts.at_start(system))
        function, examples = Xla.jitted(batch)
        assert_stays_on_the_gpu(cuda_module(function, *examples))


def test_dp_and_training_kernels_export_for_cuda():
    system = system_of(RANDOM_TRAFFIC)
    grid = Grid.reachable(system.shape)
    prices = Prices(np.ones(1), np.ones((1, 1)))
    values = np.zeros((*grid.sizes_between_frames, 1))  # of the states between two frames
    actions = np.zeros((4, *grid.sizes, 1), np.int8)
    limits = value_iteration.Limits(np.float64(1e-9), np.int64(10))
    with jax.enable_x64(True):
        mdp = state_space(system).mdp()
        for kernel, *arguments in [
            (induction.solve_frames, prices, np.zeros(()), False),
            (
                switches.back_up_stretch,
                np.ones(8),
                np.ones(8),
                np.ones((grid.states, 8)),
                np.int32(1),
            ),
            (value_iteration.relative_values, prices, values, limits),
            (value_iteration.steady_state, actions, limits),
            (value_iteration.visits, actions, values),
        ]:
            assert_stays_on_the_gpu(cuda_module(kernel.jitted(), grid, mdp, *arguments))
    key = jax.random.key(0)
    assert_stays_on_the_gpu(
        cuda_module(
            training.train_until.jitted(),
            *training.start_training(system, 8, 10, key),
            key,
            np.int32(1),
        )
    )


@pytest.fixture
def no_default_device():
    """Make a missing GPU the default device, so that any work which is not placed raises."""
    jax.config.update("jax_default_device", "gpu")
    yield
    jax.config.update("jax_default_device", None)


@pytest.mark.slow
@pytest.mark.skipif(HAS_GPU, reason="needs a machine without a GPU")
@pytest.mark.parametrize("system", [small(), config(2, 4, aoi(0.8, harq=[0.5, 0.9]))])
def test_environments_and_small_sweeps_put_nothing_on_a_gpu(system, no_default_device):
    with pytest.raises(RuntimeError, match="gpu"):
        jax.numpy.ones(1)
    for env in (aoi_jax.make_env(system), aoi_jax.make_env(system, num_envs=2)):
        env.reset(seed=0)
        _, reward, *_ = env.step(env.action_space.sample())
        assert np.all(reward < 0)
    settings = system | {"slots": 400, "optimum": True, "decisions": True}
    results = aoi_jax.run(settings, policies=["psdpp", Power()])
    assert (results["device"] == "cpu").all()


def test_other_threads_do_not_evict_the_table_that_a_thread_is_using():
    memo = Memo(2)
    built = []

    def use(key):
        return memo.get(key, lambda: built.append(key))

    use("mine")
    with ThreadPoolExecutor(4) as others:
        list(others.map(use, range(8)))
    use("mine")
    assert built.count("mine") == 1
