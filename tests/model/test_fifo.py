"""`buffer: fifo`, against published values and a simulation that keeps the whole queue."""

from collections import deque

import numpy as np
import pytest

import aoi_jax
from tests.solvers.test_sparse_arms import base, bound_of
from tests.systems import aoi, assert_agrees, config, run_and_warnings, slow


def queued(p, arrival, max_age, **keys):
    return config(1, max_age, aoi(p, arrival=arrival, buffer="fifo"), **keys)


def with_a_whole_queue(p, arrival, max_age, slots, rng):
    """Return the mean age of a user who sends whenever it holds an update."""
    born, age, total = deque(), 1, 0
    for slot, (for_arrival, for_channel) in enumerate(rng.random((slots, 2))):
        if for_arrival < arrival:
            born.append(slot)
        total += age
        is_delivered = born and for_channel < p
        age = slot - born.popleft() + 1 if is_delivered else min(age + 1, max_age)
        if born and slot - born[0] == max_age - 1:
            born.popleft()
    return total / slots


@pytest.mark.slow
def test_the_reference_values():
    settings = base(arrival=0.3, buffer="fifo")
    assert float(aoi_jax.optimum(settings)["aoi"]) == pytest.approx(4.262529, abs=2e-6)
    assert bound_of(settings) == pytest.approx(3.405913, abs=2e-5)
    assert float(aoi_jax.optimum(queued(0.7, 0.3, 50))["aoi"]) == pytest.approx(3.899659, abs=2e-6)


@pytest.mark.parametrize("numbers", [(0.5, 0.45, 6), slow((0.7, 0.3, 50)), slow((0.6, 1, 4))])
def test_keeping_only_the_heads_wait_loses_nothing(numbers):
    rng = np.random.default_rng(0)
    means = [with_a_whole_queue(*numbers, 5000, rng) for _ in range(32)]
    run = {"policies": "greedy", "slots": 5000, "warmup": 0, "replicas": 64}
    results, _ = run_and_warnings(queued(*numbers, **run))
    assert_agrees(results["aoi"], np.mean(means), np.std(means, ddof=1) / np.sqrt(len(means)))


def test_an_overloaded_queue_is_reported_though_no_age_passes_the_cap():
    _, messages = run_and_warnings(queued(0.5, 0.9, 30, policies="greedy", slots=3000))
    assert any("is at its cap of 30" in message for message in messages)
