"""A run reports the bias that comes from its start or from the cap on age, and can warm up."""

import numpy as np
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.simulation import settling
from tests.brute_force import Model
from tests.simulation.helpers import REFERENCE_FRAMES, reference_run
from tests.systems import (
    RANDOM_TRAFFIC,
    TINY_SYSTEMS,
    aoi,
    assert_agrees,
    config,
    paper,
    run_and_warnings,
    small,
    table_of,
)

# The target is close to the largest feasible one, so the virtual queue settles slowly.
BARELY_FEASIBLE = paper(target=14.7, V=3, policies=["pfdpp"], optimum=True)
RARE_UPDATES = config(1, 10_000, aoi(0.001), policies=["round_robin"], slots=10_000, replicas=1000)


@pytest.mark.slow
def test_a_virtual_queue_that_is_still_climbing():
    results, warned = run_and_warnings(BARELY_FEASIBLE)
    row = aoi_jax.summary(results).iloc[0]
    assert (row["status"], row["settled"], row["warmup_slots"]) == ("ok", False, 0)
    assert_agrees(results["aoi"], 6.258, reference_error=row["aoi_time_average_ci95"] / 2)
    assert any("not settled: pfdpp" in warning and "warmup: auto" in warning for warning in warned)
    legend = aoi_jax.plot(results)["aoi"].legends[0]
    assert "not settled" in [text.get_text() for text in legend.texts]


@pytest.mark.slow
def test_an_automatic_warm_up_reaches_the_long_run_value():
    results, warned = run_and_warnings(BARELY_FEASIBLE | {"warmup": "auto"})
    assert_agrees(results["aoi"], 7.04, 0.01)
    assert results["settled"].item() != 0
    assert not any("not settled" in warning for warning in warned)
    fixed = aoi_jax.run(BARELY_FEASIBLE | {"warmup": results["warmup_slots"].item()})
    xr.testing.assert_equal(results, fixed)


@pytest.mark.slow
def test_ages_that_are_still_climbing():
    assert not table_of(RARE_UPDATES)["settled"][0]
    assert_agrees(aoi_jax.run(RARE_UPDATES | {"warmup": "auto"})["aoi"], 999.95)


def test_a_flat_aoi_does_not_hide_a_starved_target():
    """At this V the deadline user is never served, so AoI is the same all through the run."""
    rows = table_of(
        small(V=1e6, slots=4000, replicas=16, policies=["psdpp", "round_robin"], max_age=30)
    )
    assert rows["settled"].eq(False).tolist() == [True, False]


@pytest.mark.parametrize(
    "small_run", [{"replicas": 1}, {"slots": 100}, {"slots": 400, "replicas": 2}]
)
def test_a_run_that_is_too_small_to_tell(small_run):
    assert table_of(small(V=0.1, **small_run))["settled"].isna().all()


def verdict_shares(settings, seeds):
    """Return the shares of seeds whose runs are flagged as not settled, and passed as settled."""
    settled = aoi_jax.run(settings | {"sweep": {"seed": list(range(seeds))}})["settled"]
    return (settled == 0).mean().item(), (settled == 1).mean().item()


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        small(V=1, slots=100_000, replicas=8),
        small(V=5, slots=2000, warmup=2000, replicas=32),
        TINY_SYSTEMS[1]
        | {"V": 1, "policies": ["psdpp"], "slots": 6000, "warmup": 3000, "replicas": 3},
        config(1, 300, aoi(0.99, 0.05), policies=["round_robin"], slots=5000, warmup=1000),
    ],
)
def test_settled_runs_are_seldom_flagged(settings):
    flagged, _ = verdict_shares(settings, 400)
    assert flagged < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("V", "slots"), [(10, 2400), (40, 10_000), (200, 20_000)])
def test_a_bias_of_one_percent_is_nearly_always_caught(V, slots):
    settings = small(V=V, slots=slots, replicas=32)
    biased, unbiased = (
        aoi_jax.run(settings | {"replicas": 512, "warmup": warmup})["aoi"].mean()
        for warmup in (0, 10 * slots)
    )
    assert abs(biased / unbiased - 1) >= 0.01
    flagged, passed = verdict_shares(settings, 100)
    assert flagged >= 0.95
    assert passed <= 0.01


@pytest.mark.parametrize("decay_time", [0.005, 0.05, 0.25])
@pytest.mark.parametrize("noise", [0.0005, 0.002, 0.005])
def test_a_decaying_bias_of_one_percent_seldom_passes(decay_time, noise):
    """A synthetic run has length 1, a true mean cost of 1, and a transient that lowers it by 1%.

    The transient decays exponentially, and `noise` is the standard error of the mean over replicas.
    """
    replicas = 32
    random = np.random.default_rng(0)
    ends = np.append(settling.EARLY_SHARES, 1)[:, None]
    cumulative_slots = np.repeat(ends, replicas, axis=1)
    bias = -0.01 * np.expm1(-ends / decay_time) / np.expm1(-1 / decay_time)
    deviations = np.sqrt(replicas * np.diff(ends, prepend=0, axis=0)) * noise
    no_backlogs = np.zeros((0, replicas))

    def verdict():
        random_walk = (deviations * random.normal(size=(len(ends), replicas))).cumsum(axis=0)
        cumulative_cost = ends + bias + random_walk
        return settling.settled(cumulative_cost, cumulative_slots, no_backlogs, no_backlogs)

    verdicts = np.array([verdict() for _ in range(300)])
    assert (verdicts == 1).mean() < 0.1
    if noise <= 0.001:
        assert (verdicts == 0).mean() > 0.99


def test_an_infeasible_point_does_not_warm_up():
    settings = small(
        V=30, warmup="auto", slots=2000, replicas=16, sweep={"users.b.target": [1.5, 2.9]}
    )
    rows = table_of(settings)
    assert rows["status"].tolist() == ["ok", "infeasible"]
    assert rows["warmup_slots"].gt(0).tolist() == [True, False]
    alone = table_of(aoi_jax.load_config(settings, {"users.b.target": 1.5}))
    assert alone["aoi"][0] == rows["aoi"][0]


def test_a_policy_that_comes_no_nearer_its_target_stops_warming_up():
    results, warned = run_and_warnings(small(V=1e9, warmup="auto", slots=2000, replicas=16))
    assert (results["warmup_slots"].item(), results["settled"].item()) == (8000, 0)
    assert any("8,000 slots was not enough" in warning for warning in warned)


@pytest.mark.parametrize(
    "settings", [TINY_SYSTEMS[1], RANDOM_TRAFFIC, TINY_SYSTEMS[0] | {"max_age": 2}]
)
@pytest.mark.parametrize("warmup_frames", [0, 31])
def test_a_warm_up_and_uncapped_ages_against_a_plain_loop(settings, warmup_frames):
    model = Model(settings)
    V = 0.05
    measured_frames = REFERENCE_FRAMES - warmup_frames
    mean_length = sum(length * probability for length, probability in model.lengths.items())
    run = {
        "V": V,
        "policies": ["psdpp"],
        "slots": int(measured_frames * mean_length),
        "warmup": int(warmup_frames * mean_length),
        "replicas": 1,
    }
    results = aoi_jax.run(settings | run).isel(policy=0, replica=0)
    history = reference_run(model, V, seed=0)
    frame_starts = [time for time, slot in enumerate(history) if slot.number == 0]
    start = frame_starts[warmup_frames]

    weighted_ages = []
    for user, histogram in zip(model.aoi, results["age_histogram"].values, strict=True):
        ages = [1]
        for slot in history[:-1]:
            ages.append(1 if user in slot.delivered else ages[-1] + 1)
        capped = np.minimum(ages[start:], model.max_age)
        counts = np.bincount(capped, minlength=model.max_age + 1)[1:]
        np.testing.assert_allclose(histogram, counts / len(capped))
        weighted_ages.append(model.users[user].get("weight", 1) * np.mean(ages[start:]))
    assert results["aoi_uncapped"] == pytest.approx(np.mean(weighted_ages))
    assert results["aoi_uncapped"] > results["aoi"]

    user = model.deadline[0]
    deliveries = sum(user in slot.delivered for slot in history[start:])
    assert results["throughput"][0] == pytest.approx(deliveries / measured_frames)
    backlogs = [slot.backlogs["target", user] for slot in history[start:]]
    assert results["backlog"][0] == pytest.approx(float(np.mean(backlogs)))


@pytest.mark.slow
def test_a_cap_that_hides_rare_long_outages():
    settings = {"max_age": 20, "users": {"sensor": aoi(0.9999, 0.01)}, "policies": ["max_weight"]}
    results, (warning,) = run_and_warnings(settings)
    assert_agrees(results["aoi_uncapped"], 1 + 0.0001 / (0.01 * 0.0101))
    assert results["age_histogram"].sel(age=20).item() < 0.01
    uncapped, capped = (results[name].mean().item() for name in ("aoi_uncapped", "aoi"))
    assert 0.4 <= 1 - capped / uncapped < 0.5
    assert f"max_weight is {uncapped:.5g} (aoi_uncapped) and not {capped:.5g}" in warning
    pair = {
        "users": {"meter": aoi(1), **settings["users"]},
        "slots": 2e5,
        "policies": ["round_robin"],
    }
    _, warned = run_and_warnings(settings | pair)
    assert "mostly because of sensor" in warned[-1]


def test_a_cap_that_hides_little_gives_no_warning():
    results, warned = run_and_warnings(config(1, 3, aoi(0.85), policies=["psdpp"], slots=10_000))
    assert results["age_histogram"].sel(age=3).item() > 0.02
    assert warned == []


@pytest.mark.parametrize("warmup", [-1, 2.5, "soon", True, 2e9])
def test_a_bad_warm_up_is_refused(warmup):
    with pytest.raises(aoi_jax.InputError, match=r"warmup: .*Write auto, or a whole number"):
        aoi_jax.load_config(small(warmup=warmup))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "policy"), [(12, "optimal"), (14.7, "optimal"), (14.77, "optimal"), (12, "psdpp")]
)
def test_the_interval_of_the_gap_covers_it(target, policy):
    """The true gap is 0, so the 95% interval must cover 0 for about 95% of the seeds.

    At V = 0, psDPP is the optimal policy for the largest feasible target.
    """
    seeds = 200
    run = {"V": 0, "slots": 20_000, "warmup": 200, "replicas": 16, "optimum": True}
    results = aoi_jax.run(
        paper(target=target, policies=[policy], sweep={"seed": range(seeds)}, **run)
    )
    covered = (abs(results["gap"]) <= results["gap_ci95"]).mean().item()
    assert covered >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / seeds)
    # The interval must not be much too wide either. psDPP is exempt: at the largest feasible
    # target, the optimum's slope is steeper than anywhere near it.
    if policy == "optimal":
        assert results["gap_ci95"].median() <= 3 * np.sqrt((results["gap"] ** 2).mean())
