"""The compiled simulator gives the same results as a plain Python loop over `step`."""

import numpy as np
import pytest

import aoi_jax
from tests import yardstick
from tests.systems import RANDOM_TRAFFIC, TINY_SYSTEMS, slow, system_of
from tests.toys import ALL_TOYS


class NoisyPriorities(aoi_jax.Policy):
    """A policy with random priorities, so that a short run meets many states."""

    def step(self, system, seen, memory):
        aoi = seen.age * seen.aoi_success - 4 * seen.coins[0]
        deadline = seen.queue * seen.deadline_success * seen.coins[1]
        return aoi_jax.Priorities(aoi, deadline), memory


@pytest.mark.parametrize(
    "config", [TINY_SYSTEMS[1], RANDOM_TRAFFIC, slow(ALL_TOYS), slow(ALL_TOYS | {"max_age": 300})]
)
def test_the_simulator_is_a_plain_loop_over_step(config):
    system = system_of(config)
    frames = 150
    seed = 3
    settings = {"slots": round(frames * system.mean_length), "replicas": 1, "seed": seed}
    results = aoi_jax.run(config | settings, policies=[NoisyPriorities()]).isel(policy=0, replica=0)
    slot_in_frame, seen, picked, delivered = yardstick.history(
        system, NoisyPriorities(), frames, seed
    )

    for histogram, ages in zip(results["age_histogram"], seen.age.T, strict=True):
        age_counts = np.bincount(ages, minlength=len(histogram) + 1)[1:]
        np.testing.assert_allclose(histogram, age_counts / len(ages))
    for slot, shares in enumerate(results["schedule_share"].values):
        np.testing.assert_allclose(shares, picked[slot_in_frame == slot].mean(axis=0))
    deliveries = delivered[:, : system.shape.deadline_users].sum(axis=0)
    np.testing.assert_allclose(results["throughput"], deliveries / frames)
    backlogs = np.append(results["backlog"], results.get("usage_backlog", []))
    np.testing.assert_allclose(backlogs, seen.backlogs.mean(axis=0))
