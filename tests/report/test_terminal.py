"""The table on the terminal, and the columns that every row has."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.report.confidence import half_width
from aoi_jax.report.terminal import summary_text
from tests.systems import paper, small

LONG_LABEL = "a policy with a label that goes on for much longer than anyone would want it to"


@pytest.fixture(scope="module")
def wide_results():
    sweep = {
        "V": [1, 2],
        "users.b.channel.p11": [0.8],
        "users.a.channel.p11": [0.9],
        "zip": {"users.b.target": [1.5, 2.9], "users.a.weight": [1, 1000], "seed": [1, 2]},
    }
    policies = [{"name": "psdpp", "label": LONG_LABEL}]
    return aoi_jax.run(small(optimum=True, best="V", sweep=sweep, policies=policies))


@pytest.mark.slow
def test_a_wide_table_fits_100_columns_with_its_numbers_whole(wide_results):
    text = summary_text(wide_results)
    assert max(map(len, text.splitlines())) <= 100
    for _, row in aoi_jax.summary(wide_results).iterrows():
        assert f"{row['aoi']:.4f} +/- {row['aoi_ci95']:.4f}" in text
    assert "summary.csv also has users.b.channel.p11" in text


def test_the_gap_is_explained_and_left_out_where_it_means_nothing():
    """At V = 0 the throughput is the most that is possible, and the optimum is steep there."""
    config = paper(policies=["psdpp"], optimum=True, slots=50_000, sweep={"V": [0, 1]})
    results = aoi_jax.run(config)
    text = summary_text(results)
    at_edge, inside = (line for line in text.splitlines() if "psdpp" in line)
    assert "%" not in at_edge
    assert f"{results['gap'].sel(V=1).item():.2%}" in inside
    assert "at the throughput that the row itself had" in " ".join(text.split())
    assert results["gap"].notnull().all()


def test_every_user_has_a_throughput_attempts_and_energy_without_a_budget():
    config = small(slots=40, replicas=2)
    row = aoi_jax.summary(aoi_jax.run(config)).iloc[0]
    paths = [aoi_jax.trace(config, "psdpp", slots=40, replica=replica) for replica in range(2)]
    for user in "ab":
        for column, name in (
            ("throughput", "delivered"),
            ("attempts", "picked"),
            ("energy", "picked"),
        ):
            per_frame = np.array([path[name].sel(user=user).sum() / 10 for path in paths])
            assert row[f"{column}.{user}"] == pytest.approx(per_frame.mean())
            assert row[f"{column}_ci95.{user}"] == pytest.approx(half_width(per_frame))
    assert row["energy.(all)"] == pytest.approx(row["energy.a"] + row["energy.b"])


def test_a_tail_share_has_the_interval_of_its_replicas():
    config = small(slots=200, replicas=3, metrics={"age_thresholds": [2, 5]})
    config["users"] = config["users"] | {"c": {"kind": "aoi", "channel": {"p": 0.5}}}
    row = aoi_jax.summary(aoi_jax.run(config)).iloc[0]
    paths = [aoi_jax.trace(config, "psdpp", slots=200, replica=replica) for replica in range(3)]
    shares = np.array([(path["age"] > 2).mean("time") for path in paths]).T
    assert row["age_above_2_ci95"] == pytest.approx(half_width(shares.mean(axis=0)))
    assert row[["age_above_2_ci95.a", "age_above_2_ci95.c"]].tolist() == pytest.approx(
        half_width(shares)
    )
    assert np.isnan(row["age_above_5_ci95"])  # Ages stop at 5, so the share itself is unknown.
