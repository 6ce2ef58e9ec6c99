import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.simulation import backend_choice, draws
from tests.brute_force import Model
from tests.systems import (
    ALL_AT_ONCE,
    TINY,
    aoi,
    assert_agrees,
    config,
    crowd,
    deadline,
    random_features,
    small,
    system_of,
    table_of,
)


def draws_of_jax(model, seed, replica):
    """The documented stream, from JAX's own Threefry."""
    from jax.extend.random import threefry_2x32

    replica_key = jax.random.fold_in(jax.random.key(seed), replica)
    streams = {"packets": 3 << 24, "length": 4 << 24, "first": 5 << 24, "first update": 7 << 24}
    streams |= {-1 - slot: (6 << 24) + slot for slot in range(8)}  # the arrivals after each slot
    counters = np.array([*range(8), *streams.values()], np.uint32)
    grid = np.stack(np.meshgrid(np.arange(100, dtype=np.uint32), counters, indexing="ij"))
    words = [
        np.asarray(threefry_2x32(jax.random.key_data(jax.random.fold_in(replica_key, pair)), grid))
        for pair in range(len(model.users))
    ]

    def uniform(what, frame, user):
        pair, word = (
            (model.aoi.index(user), 0)
            if user in model.aoi
            else (0 if user is None else model.deadline.index(user), 1)
        )
        return (
            int(words[pair][word, frame, counters.tolist().index(streams.get(what, what))] >> 1)
            / 2**31
        )

    return uniform


WITH_FEATURES = [random_features(200)]
WITH_FEATURES += [
    pytest.param(own, marks=pytest.mark.slow)
    for own in (crowd(5), crowd(1), *map(random_features, range(201, 213)))
]


@pytest.mark.parametrize("given", [*TINY, TINY[1] | {"max_age": 70}, ALL_AT_ONCE, *WITH_FEATURES])
def test_every_statistic_matches_a_plain_loop(given):
    model, V = Model(given), 0.6
    settings = {
        "V": V,
        "policies": ["psdpp"],
        "slots": int(100 * model.mean_length + 1e-9),
        "replicas": 1,
        "seed": 7,
    }
    found = aoi_jax.run(given | settings).isel(policy=0, replica=0)
    history = model.psdpp(V, 100, draws_of_jax(model, 7, 0))
    slots, variables, backlogs, picks, receivers = zip(*history, strict=True)
    costs = [model.age_cost(own) for own in variables]
    if model.aoi:
        assert found["aoi"] == pytest.approx(np.mean(costs) / len(model.aoi))
    for user, name in enumerate(model.names):
        picked, served = (np.array([user in own for own in sets]) for sets in (picks, receivers))
        for slot in range(max(model.lengths)):
            share = picked[np.equal(slots, slot)].mean()
            assert found["schedule_share"].sel(user=name, slot=slot) == pytest.approx(share)
        if user in model.aoi:
            own, ages = found.sel(aoi_user=name), np.array([own[user][0] for own in variables])
            assert own["mean_age"] == pytest.approx(ages.mean())
            peak = ages[served].mean() if served.any() else np.nan
            assert own["mean_peak_age"].item() == pytest.approx(peak, nan_ok=True)
            counts = np.bincount(ages, minlength=model.max_age + 1)[1:]
            np.testing.assert_allclose(own["age_histogram"], counts / len(ages))
        else:
            arrived = sum(
                own[user] for own, slot in zip(variables, slots, strict=True) if slot == 0
            )
            assert found["drop_rate"].sel(deadline_user=name) == pytest.approx(
                1 - served.sum() / arrived
            )
        for key, column, used in (("target", "throughput", served), ("budget", "attempts", picked)):
            if (key, user) in model.limits:
                if key == "target" and user in model.deadline:
                    usage, backlog = (
                        found[["throughput", "backlog"]].sel(deadline_user=name).values()
                    )
                else:
                    own = found.sel(constraint=f"{column}.{name}")
                    usage, backlog = own["usage"], own["usage_backlog"]
                assert usage == pytest.approx(used.sum() / 100)
                mean = sum(own[key, user] for own in backlogs) / len(history)
                assert backlog == pytest.approx(float(mean), rel=1e-13)


def test_seeds_beyond_32_bits_differ():
    assert draws.replica_keys([1], [0])[0] != draws.replica_keys([1 + 2**32], [0])[0]


def test_a_large_backlog_stays_exact():
    """Nothing is ever delivered, so Z ends at frames times target. float32 would
    be off by hundreds."""
    given = config(20, 1, deadline(15, 11.37, 0.0), policies=["psdpp"], slots=2e6, replicas=1)
    found = aoi_jax.run(given)
    assert found["backlog_trace"].values.ravel()[-1] == 1_137_000
    assert found["backlog"].item() == pytest.approx(11.37 / 20 * (2e6 - 1) / 2, rel=1e-14)


def test_one_user_who_always_sends():
    results = aoi_jax.run(config(1, 60, aoi(0.8, 0.3), policies=["psdpp"], slots=50_000))
    assert_agrees(results["aoi"], 1 + 0.2 / (0.3 * (0.2 + 0.3)))
    assert_agrees(results["mean_peak_age"], 1 / 0.6)


def test_age_metrics_of_a_geometric_age():
    metrics = {"quantiles": [0.6, 0.9], "age_thresholds": [2, 6]}
    row = table_of(config(1, 6, aoi(0.5), policies=["psdpp"], slots=50_000, metrics=metrics)).iloc[
        0
    ]
    error = 4 * np.sqrt(3 * 0.25 / (32 * 50_000))  # a Bernoulli's variance, tripled for correlation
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
    system = system_of(
        config(
            {"uniform": {"low": 2, "high": 3}},
            1,
            deadline({"binomial": {"n": 2, "p": 0.25}}, 0.1, 1),
        )
    )
    np.testing.assert_allclose(system.length.mass, [0, 0, 0.5, 0.5])
    np.testing.assert_allclose(system.packet_distribution, [[9 / 16, 6 / 16, 1 / 16]])


def test_slots_are_rounded_up_to_whole_frames():
    assert aoi_jax.run(small(slots=401))["time"].max() == 404


@pytest.mark.parametrize("policy", ["psdpp", {"pfdpp": {"method": "table"}}])
def test_one_compilation_serves_a_shape(policy, kernels):
    backend_choice.compiled.clear()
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
    """Oldest first on perfect channels takes turns, so ages settle to 1 ... 1000."""
    given = config(1, 1200, aoi(1.0, count=1000), policies=["max_weight"], slots=3000, replicas=2)
    results = aoi_jax.run(given)
    ages = np.minimum(
        np.arange(3000)[:, None] + 1, (np.arange(3000)[:, None] - np.arange(1000) - 1) % 1000 + 1
    )
    np.testing.assert_allclose(results["mean_age"].isel(policy=0, replica=0), ages.mean(axis=0))
    assert list(results["aoi_user"].values[[0, -1]]) == ["a1", "a1000"]


def test_the_program_does_not_grow_with_users_or_slots(kernels):
    backend_choice.compiled.clear()
    for frame_length, count in ((10, 20), (300, 500)):
        users = aoi(0.9, 0.5, count=count), deadline(1, 0.001, 0.8, count=count)
        aoi_jax.run(config(frame_length, 50, *users, policies=["psdpp"], slots=1, replicas=1))
    few, many = (kernel.program.ir.count("\n") for kernel in kernels)
    assert many <= few


@pytest.mark.slow
def test_the_library_sets_no_global_option():
    """In a new process, so that the snapshot comes before anything of ours is imported."""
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
