"""A number that would mislead is marked, left empty, or comes with a warning."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.report.confidence import half_width
from aoi_jax.report.terminal import summary_text
from aoi_jax.simulation import settling
from aoi_jax.simulation.tally import checkpoints
from tests.systems import aoi, assert_agrees, config, deadline, run_and_warnings, small, table_of


@pytest.mark.parametrize("run_settings", [{"replicas": 1}, {"replicas": 2}, {"warmup": 64 * 4000}])
def test_a_backlog_that_grows_linearly_has_not_settled(run_settings):
    """At this V, the deadline user only gets the slots in which the AoI user has no update."""
    scenario = config(2, 9, aoi(0.8, arrival=0.7, buffer="none"), deadline(1, 0.6, 0.8), V=1e9)
    row = table_of(
        scenario | {"policies": "psdpp", "slots": 4000, "replicas": 4} | run_settings
    ).iloc[0]
    assert (row["status"], row["settled"]) == ("unmet", False)


@pytest.mark.parametrize(("drift", "min_share", "max_share"), [(0, 0, 0.005), (0.02, 0.99, 1)])
def test_how_often_a_random_walk_is_flagged_as_linear_growth(drift, min_share, max_share):
    frames_at = checkpoints(100_000)
    random = np.random.default_rng(0)
    lengths = np.diff(frames_at, prepend=0)[:, None]
    rises = drift * lengths + 0.5 * np.sqrt(lengths) * random.normal(size=(2000, len(lengths), 1))
    flagged = [settling.grows_steadily(frames_at, 200 + path, 0) for path in rises.cumsum(axis=1)]
    assert min_share <= np.mean(flagged) <= max_share


def run_one_user(slots, cost, seeds):
    """Return the results and warnings for one AoI user whose channel has long outages."""
    scenario = config(1, 20, aoi(0.8, 0.4, cost=cost), policies="greedy", slots=slots, replicas=8)
    return run_and_warnings(scenario | {"warmup": 300, "sweep": {"seed": range(seeds)}})


@pytest.mark.slow
def test_rare_ages_that_carry_the_mean_get_a_warning():
    results, messages = run_one_user(6000, {"exponential": 2}, 100)
    true_aoi = 105.16
    samples = results["aoi_time_average"].values[:, 0]
    interval_covers = abs(samples.mean(axis=1) - true_aoi) < half_width(samples)
    assert interval_covers.mean() < 0.8  # far from the 95% that the intervals claim
    (message,) = [text for text in messages if text.startswith("rare ages")]
    np.testing.assert_allclose(results["aoi"], true_aoi, rtol=1e-6)
    assert "So aoi_uncapped may be far off" in message
    assert "The same problem shows in 99 more rows" in message


@pytest.mark.parametrize(
    ("slots", "cost", "expected"),
    [
        (6000, "linear", None),
        (10**6, {"exponential": 2}, None),
        (100, {"above": 19}, "no age that has a cost"),
    ],
)
def test_which_other_runs_warn_of_rare_ages(slots, cost, expected):
    _, messages = run_one_user(slots, cost, 1)
    about_rare_ages = [text for text in messages if text.startswith("rare ages")]
    if expected is None:
        assert not about_rare_ages
    else:
        (message,) = about_rare_ages
        assert expected in message


@pytest.mark.slow
def test_a_clear_miss_is_described_rather_than_one_within_noise():
    scenario = small(policies=["randomized", "psdpp"], V=1000, sweep={"seed": range(24)})
    results, messages = run_and_warnings(scenario)
    rows = aoi_jax.summary(results).query("status == 'unmet'")
    # The target is 1.5, and by default it may be missed by 0.5%.
    shortfall = 1.5 * 0.995 - rows["throughput.b"]
    assert rows["unmet_by_noise"].tolist() == (shortfall < rows["throughput_ci95.b"]).tolist()
    assert rows.groupby("policy")["unmet_by_noise"].any().to_dict() == {
        "randomized": True,
        "psdpp": False,
    }
    within_noise = ["within noise" in text for text in messages if text.startswith("unmet")]
    assert within_noise == [False]
    assert "unmet (noise)" in summary_text(results)
    assert any("With one replica" in text for text in run_and_warnings(small(V=1e3, replicas=1))[1])


def test_a_run_that_saw_no_cost_has_no_gap():
    """The optimum is about 1e-5, so that most short runs never reach an age that has a cost."""
    scenario = config(1, 7, aoi(0.9, cost={"above": 5}), policies="psdpp", slots=200, replicas=4)
    row = table_of(scenario | {"optimum": True}).iloc[0]
    assert (row["aoi"], row["aoi_optimal"]) == (0, pytest.approx(1e-5))
    assert row[["gap", "gap_ci95", "gap_at_most", "gap_at_most_ci95"]].isna().all()


def kadota_and_modiano(weight, p, arrival):
    """Return their closed form for the AoI of the best stationary randomized policy."""
    return (weight @ (1 / arrival - 1) + np.sqrt(weight / p).sum() ** 2) / len(weight)


def test_the_published_randomized_policy_wastes_slots_unless_it_is_work_conserving():
    scenario = config(1, 60, aoi(1, count=2, arrival=0.5), slots=20_000, warmup=100)
    conserving = {"name": "randomized", "label": "conserving", "work_conserving": True}
    published, work_conserving = aoi_jax.run(scenario, policies=["randomized", conserving])["aoi"]
    assert_agrees(published, kadota_and_modiano(np.ones(2), 1, np.full(2, 0.5)))
    assert_agrees(work_conserving, 2.365, 0.001)


@pytest.mark.slow
def test_the_published_randomized_policy_on_its_own_system():
    rates = {"users.stream.arrival.from": 0.35, "users.stream.arrival.to": 0.35 / 4}
    scenario = aoi_jax.load_config("arrivals", {"sweep": {}, "warmup": 1000} | rates)
    quarters = np.arange(1, 5) / 4
    expected = kadota_and_modiano(np.array([4, 4, 1, 1]), quarters, 0.35 * quarters[::-1])
    assert expected == pytest.approx(28.6265, abs=5e-5)
    assert_agrees(aoi_jax.run(scenario, policies=["randomized"])["aoi_uncapped"], expected)
