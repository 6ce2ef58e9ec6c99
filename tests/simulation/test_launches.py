"""Count the kernel launches, waits and memory of programs that are compiled for an A100.

The tests need no GPU. Run them with `make test-a100`.
"""

import jax
import numpy as np
import pytest

from aoi_jax.compiler.graph import Unsupported
from aoi_jax.simulation.tally import CHECKPOINTS
from benchmarks import a100, launches
from tests.systems import SHARED_MEDIUM, aoi, config, deadline

pytestmark = pytest.mark.a100


def test_the_count_of_known_programs():
    def count(function, *arguments):
        return a100.count(a100.compile_for_a100(jax.jit(function), *arguments).as_text())

    def fixed_loop(x):
        return jax.lax.fori_loop(0, 50, lambda _, x: x * x + 1, x)

    def open_loop(x):
        return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: x + 1, x)

    ones = np.ones(1000, np.float32)
    assert count(lambda x: x * x + 1, ones) == a100.Counts(
        launches=1, waits=0, open_loops=0, bytes_written=4000, bytes_read=4000
    )
    counts = count(fixed_loop, ones)
    assert 100 <= counts.launches < 105  # Each iteration launches the body and the counter.
    assert counts.waits == 0
    counts = count(open_loop, ones)
    assert (counts.waits, counts.open_loops) == (1, 1)


@pytest.mark.parametrize(
    ("name", "policy"), [("fig2", "psdpp"), ("fig2", "pfdpp"), ("many_users", "psdpp")]
)
def test_a_call_of_the_kernel_is_one_launch(name, policy):
    kernel = launches.rollouts(name, policy)
    assert (kernel.counts.launches, kernel.counts.waits, kernel.counts.open_loops) == (1, 0, 0)
    assert kernel.launches < 0.01
    assert kernel.thread.spilled_bytes == 0
    assert kernel.device_bytes <= kernel.planned_bytes


@pytest.mark.parametrize(("access", "policy"), [("scheduled", "psdpp"), ("random", "aloha")])
def test_the_shared_medium_is_one_launch_too(access, policy):
    kernel = launches.rollouts(SHARED_MEDIUM | {"access": access}, policy)
    assert (kernel.counts.launches, kernel.counts.waits, kernel.counts.open_loops) == (1, 0, 0)


@pytest.mark.parametrize(("name", "policy"), [("many_users", "learned"), ("four_users", "pfdpp")])
def test_rollouts_on_xla_wait_only_between_frames(name, policy):
    kernel = launches.rollouts(name, policy)
    assert kernel.launches <= 20
    assert (kernel.counts.waits, kernel.counts.open_loops) == (1, 1)
    assert kernel.device_bytes <= kernel.planned_bytes


def test_the_planner_estimates_the_memory_of_a_gpu_batch_within_a_factor_of_eight():
    kernel = launches.rollouts("fig2", "psdpp", replicas=1024, seed=[0, 1])
    rollouts = 9 * 2 * 1024  # The 9 values of V and both seeds are in one batch.
    assert f"grid_x = {rollouts // 32}" in kernel.hlo  # A block has 32 threads.
    samples_on_the_host = rollouts * CHECKPOINTS * 16  # A count and a backlog take 8 bytes each.
    assert kernel.device_bytes <= kernel.planned_bytes
    assert kernel.planned_bytes <= 8 * (kernel.device_bytes + samples_on_the_host)


def test_the_frame_dp():
    kernel = launches.frame_dp()
    assert kernel.launches <= 4
    assert kernel.counts.waits == 0
    assert kernel.device_bytes <= kernel.planned_bytes


def test_the_program_does_not_grow_with_frames_or_users():
    def size(length, count):
        """Return the length of the program's text, which includes its PTX."""
        users = aoi(0.9, 0.5, count=count), deadline(1, 0.001, 0.8, count=count)
        return len(launches.rollouts(config(length, 50, *users), "psdpp").hlo)

    assert size(992, 1) < 1.2 * size(64, 1)
    assert size(992, 200) < 1.2 * size(64, 20)
    with pytest.raises(Unsupported, match="bytes of arrays in a GPU's thread"):
        size(992, 500)  # With this many users, a sweep falls back to XLA.
