"""The simulator's statistics match a plain loop and closed forms, and its program stays small."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.simulation import backend_choice, draws
from tests.brute_force import Model
from tests.simulation.helpers import REFERENCE_FRAMES, reference_run
from tests.systems import (
    ALL_AT_ONCE,
    TINY_SYSTEMS,
    aoi,
    assert_agrees,
    config,
    crowd,
    deadline,
    random_features,
    slow,
    small,
    system_of,
    table_of,
)

WITH_FEATURES = [
    random_features(200),
    slow(crowd(5)),
    slow(crowd(1)),
    *(slow(random_features(seed)) for seed in range(201, 213)),
]


def assert_age_statistics(results, ages, delivered, max_age):
    """Compare one AoI user's results with its age, and whether it had a delivery, in each slot."""
    assert results["mean_age"] == pytest.approx(ages.mean())
    mean_peak = ages[delivered].mean() if delivered.any() else np.nan
    assert results["mean_peak_age"].item() == pytest.approx(mean_peak, nan_ok=True)
    counts = np.bincount(ages, minlength=max_age + 1)[1:]
    np.testing.assert_allclose(results["age_histogram"], counts / len(ages))


def usage_and_backlog(results, model, key, user):
    """Return the mean usage and virtual queue of one user's "target" or "budget"."""
    name = model.names[user]
    if key == "target" and user in model.deadline:
        of_user = results.sel(deadline_user=name)
        return of_user["throughput"], of_user["backlog"]
    column = "throughput" if key == "target" else "attempts"
    of_constraint = results.sel(constraint=f"{column}.{name}")
    return of_constraint["usage"], of_constraint["usage_backlog"]


@pytest.mark.parametrize(
    "settings", [*TINY_SYSTEMS, TINY_SYSTEMS[1] | {"max_age": 70}, ALL_AT_ONCE, *WITH_FEATURES]
)
def test_every_statistic_matches_a_plain_loop(settings):
    model = Model(settings)
    V = 0.6
    seed = 7
    slots = int(REFERENCE_FRAMES * model.mean_length + 1e-9)
    run = {"V": V, "policies": ["psdpp"], "slots": slots, "replicas": 1, "seed": seed}
    results = aoi_jax.run(settings | run).isel(policy=0, replica=0)
    history = reference_run(model, V, seed)
    slot_numbers = np.array([slot.number for slot in history])
    costs = [model.age_cost(slot.variables) for slot in history]
    if model.aoi:
        assert results["aoi_time_average"] == pytest.approx(np.mean(costs) / len(model.aoi))

    for user, name in enumerate(model.names):
        picked = np.array([user in slot.picked for slot in history])
        delivered = np.array([user in slot.delivered for slot in history])
        for number in range(max(model.lengths)):
            share = picked[slot_numbers == number].mean()
            assert results["schedule_share"].sel(user=name, slot=number) == pytest.approx(share)

        if user in model.aoi:
            ages = np.array([slot.variables[user][0] for slot in history])
            assert_age_statistics(results.sel(aoi_user=name), ages, delivered, model.max_age)
        else:
            arrived = sum(slot.variables[user] for slot in history if slot.number == 0)
            drop_rate = 1 - delivered.sum() / arrived
            assert results["drop_rate"].sel(deadline_user=name) == pytest.approx(drop_rate)

        for key, used in (("target", delivered), ("budget", picked)):
            if (key, user) in model.limits:
                usage, backlog = usage_and_backlog(results, model, key, user)
                assert usage == pytest.approx(used.sum() / REFERENCE_FRAMES)
                mean_backlog = sum(slot.backlogs[key, user] for slot in history) / len(history)
                assert backlog == pytest.approx(float(mean_backlog), rel=1e-13)


def test_seeds_beyond_32_bits_differ():
    assert draws.replica_keys([1], [0])[0] != draws.replica_keys([1 + 2**32], [0])[0]


def test_a_large_backlog_stays_exact():
    """Nothing is delivered, so Z ends at frames times target. float32 would be off by hundreds."""
    settings = config(20, 1, deadline(15, 11.37, 0.0), policies=["psdpp"], slots=2e6, replicas=1)
    results = aoi_jax.run(settings)
    assert results["backlog_trace"].values.ravel()[-1] == 1_137_000
    assert results["backlog"].item() == pytest.approx(11.37 / 20 * (2e6 - 1) / 2, rel=1e-14)


def test_one_user_who_always_sends():
    results = aoi_jax.run(config(1, 60, aoi(0.8, 0.3), policies=["psdpp"], slots=50_000))
    assert_agrees(results["aoi"], 1 + 0.2 / (0.3 * (0.2 + 0.3)))
    assert_agrees(results["mean_peak_age"], 1 / 0.6)


def test_age_metrics_of_a_geometric_age():
    metrics = {"quantiles": [0.6, 0.9], "age_thresholds": [2, 6]}
    settings = config(1, 6, aoi(0.5), policies=["psdpp"], slots=50_000, metrics=metrics)
    row = table_of(settings).iloc[0]
    # This is four standard errors, with a Bernoulli variance that is tripled for the correlation.
    error = 4 * np.sqrt(3 * 0.25 / (32 * 50_000))
    assert (row["age_p60"], row["age_p90.a"]) == (2, 4)
    assert row["age_above_2"] == pytest.approx(1 / 4, abs=error)
    assert row["at_max_age"] == pytest.approx(1 / 32, abs=error)
    assert np.isnan(row["age_above_6"])


def test_a_one_point_distribution_is_the_fixed_model():
    fixed = small(policies=["pfdpp", "psdpp"], optimum=True)
    for length, packets in [
        ({4: 1}, {"binomial": {"n": 3, "p": 1}}),
        ({"uniform": {"low": 4, "high": 4}}, {"table": {3: 1, 4: 0}}),
    ]:
        drawn = aoi_jax.load_config(fixed, {"frame_length": length, "users.b.packets": packets})
        xr.testing.assert_equal(aoi_jax.run(drawn), aoi_jax.run(fixed))


def test_named_distributions():
    length = {"uniform": {"low": 2, "high": 3}}
    packets = {"binomial": {"n": 2, "p": 0.25}}
    system = system_of(config(length, 1, deadline(packets, 0.1, 1)))
    np.testing.assert_allclose(system.length.mass, [0, 0, 0.5, 0.5])
    np.testing.assert_allclose(system.packet_distribution, [[9 / 16, 6 / 16, 1 / 16]])


def test_slots_are_rounded_up_to_whole_frames():
    assert aoi_jax.run(small(slots=401))["time"].max() == 404


@pytest.mark.parametrize("policy", ["psdpp", {"pfdpp": {"method": "table"}}])
def test_one_compilation_serves_a_shape(policy, kernels):
    backend_choice.code_cache.clear()
    sweep = {
        "V": [0, 1, 3, 10],
        "users.b.target": [0.5, 1.37],
        "users.*.channel.p11": [0.6, 0.8, 0.95],
        "users.a.weight": [1, 2],
        "slots": [40, 80],
    }
    aoi_jax.run(small(policies=[policy], replicas=128, sweep=sweep))
    assert len(kernels) == 1


def test_a_thousand_users():
    """On perfect channels, picking the oldest is round robin, so the ages become 1 to 1000."""
    settings = config(
        1, 1200, aoi(1.0, count=1000), policies=["max_weight"], slots=3000, replicas=2
    )
    results = aoi_jax.run(settings)
    slots = np.arange(3000)[:, None]
    users = np.arange(1000)
    ages = np.minimum(slots + 1, (slots - users - 1) % 1000 + 1)
    np.testing.assert_allclose(results["mean_age"].isel(policy=0, replica=0), ages.mean(axis=0))
    assert list(results["aoi_user"].values[[0, -1]]) == ["a1", "a1000"]


def test_the_program_does_not_grow_with_users_or_slots(kernels):
    backend_choice.code_cache.clear()
    for frame_length, count in ((10, 20), (300, 500)):
        users = aoi(0.9, 0.5, count=count), deadline(1, 0.001, 0.8, count=count)
        aoi_jax.run(config(frame_length, 50, *users, policies=["psdpp"], slots=1, replicas=1))
    lines_for_few, lines_for_many = (kernel.program.ir.count("\n") for kernel in kernels)
    assert lines_for_many <= lines_for_few


@pytest.mark.slow
def test_the_library_sets_no_global_option():
    """It uses a new process, so that the options are recorded before aoi_jax is imported."""
    program = f"""
import os, jax
before = dict(jax.config.values), dict(os.environ)
import aoi_jax
aoi_jax.run({small(policies=["pfdpp"], optimum=True)})
assert before[0].items() <= jax.config.values.items()  # JAX defines more as its parts load
assert before[1] == os.environ
assert jax.numpy.zeros(1).dtype == "float32"
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
