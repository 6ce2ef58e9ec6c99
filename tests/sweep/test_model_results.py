"""What a sweep reports of user models: columns, statuses, warnings and figures."""

import warnings

import numpy as np
import pytest

import aoi_jax
from aoi_jax.errors import InputError, NotConverged, SweepWarning
from aoi_jax.report.terminal import summary_text
from aoi_jax.sweep.cli import command
from tests.checks import assert_same_results
from tests.systems import (
    aoi,
    assert_agrees,
    config,
    deadline,
    table_of,
    write_config,
)

pytestmark = pytest.mark.filterwarnings("ignore::aoi_jax.errors.SweepWarning")

RUN = {"policies": ["psdpp"], "slots": 4000, "replicas": 8}
WEAR = [[0.5, 0.5], [0, 1]]
REPAIR = {"next": WEAR, "next_if_delivered": [[1, 0], [1, 0]], "energy": 2}


def machine(costs, **keys):
    return {
        "kind": "chain",
        "cost": costs,
        "actions": {"idle": {"next": WEAR}, "fix": REPAIR},
    } | keys


def flow(p, **keys):
    return {"kind": "flow", "channel": {"p": p}, **keys}


def run_with_warnings(settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SweepWarning)
        results = aoi_jax.run(settings)
    return results, "\n".join(str(warning.message) for warning in caught)


def y_labels(results, **options):
    figure = aoi_jax.plot(results, figures=["aoi"], **options)["aoi"]
    return [" ".join(axes.get_ylabel().split()) for axes in figure.axes]


def test_an_age_of_0_and_a_user_without_an_age():
    """With two values and no delivery, a wrong receiver is right again with probability 0.4."""
    tracker = aoi(0, tracks={"states": 2, "stay": 0.6})
    metrics = {"quantiles": [0.45, 0.6, 0.9], "age_thresholds": [1, 3]}
    settings = config(1, 3, tracker, machine([-4, 2], weight=3), metrics=metrics, **RUN)
    results, messages = run_with_warnings(settings | {"transmissions": 2, "warmup": 50})
    row = aoi_jax.summary(results).iloc[0]
    assert results["age"].values.tolist() == [0, 1, 2, 3]
    shares = results["age_histogram"].sel(aoi_user="a").values.ravel()
    np.testing.assert_allclose(shares, [0.5, 0.2, 0.12, 0.18], atol=0.015)
    assert [row[f"age_p{percent}"] for percent in (45, 60, 90)] == [0, 1, 3]
    assert row["age_above_1"] == row["age_above_1.a"] == pytest.approx(shares[2:].sum())
    assert row["at_max_age"] == shares[3]
    assert row[["age_above_3", "age_p45.b", "at_max_age.b"]].isna().all()
    # The machine is repaired in every slot, and so never leaves its first state.
    assert (row["aoi.b"], row["energy.b"], row["attempts.b"], row["throughput.b"]) == (-4, 2, 1, 1)
    assert row["aoi"] == pytest.approx((row["aoi.a"] - 3 * 4) / 2)
    # Without the cap, the age is 0 in half of the slots, and otherwise geometric with mean 1 / 0.4.
    assert_agrees(results["aoi_uncapped"], (0.5 / 0.4 - 3 * 4) / 2)
    assert "almost no deliveries to 'a'" in messages
    assert y_labels(results) == ["Weighted cost"]


def test_drops_are_the_packets_that_expired():
    users = flow(0.5, period=4, deadline=2, weight=3), flow(1, period=4, offset=3, deadline=3)
    settings = config(1, 1, *users, flow(0, deadline=3, weight=0.5), minimize="drops", **RUN)
    del settings["V"]  # No user has a target.
    results = aoi_jax.run(settings | {"transmissions": 3, "slots": 4001})
    assert_agrees(results["drop_rate"].sel(deadline_user="a"), 0.25)
    assert (results["drop_rate"].sel(deadline_user="b") == 0).all()
    # The last two packets of c are still waiting when the run ends.
    assert (results["drops"].sel(user="c") == 3999 / 4001).all()
    assert_agrees(results["objective"], 3 * 0.25 / 4 + 0.5 * 3999 / 4001)
    assert summary_text(results).split()[:3] == ["policy", "status", "objective"]
    assert y_labels(results) == ["Weighted drops (per slot)"]


def test_a_policy_that_weighs_energy_against_a_limit_asks_for_v():
    settings = config(1, 9, aoi(0.8, aoi_limit=3), minimize="energy", **RUN)
    del settings["V"]
    with pytest.raises(InputError, match=r"V.* is missing, and psdpp needs it"):
        aoi_jax.run(settings)


@pytest.mark.slow
def test_limits_and_the_shared_budget_can_be_unmet_or_infeasible():
    settings = config(1, 20, aoi(1, aoi_limit=2), minimize="energy", budget=0.5, **RUN)
    sweep = {"V": [1, 1e6, 1], "users.a.aoi_limit": [2, 2, 1.2]}
    results, messages = run_with_warnings(settings | {"sweep": {"zip": sweep}})
    assert results["status"].values.ravel().tolist() == ["ok", "unmet", "infeasible"]
    assert "mean cost, against a limit of 2, so the energy looks better than it is" in messages
    # Sending in every other slot gives 1.5, which is 25% more.
    assert "no policy keeps every aoi_limit. Together they must rise by at least 25.0" in messages

    _, messages = run_with_warnings(config(1, 20, aoi(1), budget=0.5, **RUN) | {"V": 1e6})
    assert "all users together had 1 of energy a frame, against a budget of 0.5" in messages


@pytest.mark.slow
def test_gaps_to_an_optimum_that_is_below_0_or_is_0():
    """The best policy repairs a worn machine at once. One with two machines cannot always."""
    settings = config(1, 1, machine([-3, -1], channel={"p": 0.5}, count=2), optimum=True, **RUN)
    row = table_of(settings | {"policies": ["round_robin"]}).iloc[0]
    assert row["aoi_lower_bound"] <= row["aoi_optimal"] < row["aoi"] < 0
    assert row["gap"] == pytest.approx((row["aoi"] - row["aoi_optimal"]) / -row["aoi_optimal"])
    assert row["gap_ci95"] == pytest.approx(row["aoi_ci95"] / -row["aoi_optimal"])

    results = aoi_jax.run(config(1, 1, flow(1, deadline=2), minimize="drops", optimum=True, **RUN))
    row = aoi_jax.summary(results).iloc[0]
    assert (row["status"], row["objective"]) == ("ok", 0)
    assert row["objective_optimal"] == pytest.approx(0, abs=1e-8)
    assert np.isnan(row["gap"])
    assert "objective_optimal" in summary_text(results)


@pytest.mark.slow
def test_a_gap_in_drops_is_not_excused_by_the_rows_own_deliveries():
    users = deadline(1, 0, 1, weight=5), deadline(1, 0, 1)
    settings = config(1, 1, *users, minimize="drops", optimum=True, **RUN)
    row = table_of(settings | {"policies": ["round_robin"]}).iloc[0]
    assert (row["objective"], row["objective_optimal"]) == pytest.approx((3, 1))
    assert row["gap"] == pytest.approx(2)


@pytest.mark.slow
def test_best_takes_the_least_objective():
    settings = config(1, 20, aoi(1, aoi_limit=3), minimize="energy", warmup=2000, **RUN)
    results = aoi_jax.run(settings | {"sweep": {"V": [0, 30]}})
    assert results["aoi"].mean("replica").argmin("V") == 0
    assert aoi_jax.best(results)["V"].tolist() == [30]
    assert y_labels(results) == ["Total energy (per slot, log scale)", "Mean cost (per slot)"]


@pytest.mark.slow
def test_figures_mistake_no_swept_budget_for_a_line_and_no_state_for_an_age():
    plots = {"figures": ["aoi", "trace", "age_distribution"]}
    settings = config(1, 1, machine([0, 1]), sweep={"budget": [0.2, 0.4]}, plots=plots, **RUN)
    figures = aoi_jax.plot(aoi_jax.run(settings))
    lines = [[line.get_label() for line in axes.lines] for axes in figures["aoi"].axes]
    assert ["budget" in labels for labels in lines] == [False, True]
    assert not any(axes.get_ylabel() for axes in figures["trace"].axes)
    assert "age_distribution" not in figures


@pytest.mark.slow
def test_a_model_too_large_for_the_solvers_still_runs():
    user = aoi(0.8, battery={"capacity": 9999, "harvest": 0.3}, count=2)
    results, messages = run_with_warnings(config(1, 1000, user, optimum=True, **RUN))
    row = aoi_jax.summary(results).iloc[0]
    assert row["status"] == "ok"
    assert row[["aoi_optimal", "aoi_lower_bound", "gap", "gap_at_most"]].isna().all()
    assert "the optimum of 2 users needs" in messages
    assert "aoi_lower_bound is left empty: the MDP of a1 alone has 10,000,000 states" in messages


@pytest.mark.slow
def test_a_bound_that_fails_leaves_empty_cells(monkeypatch):
    def fail(*arguments):
        raise NotConverged("It did not converge.")

    monkeypatch.setattr("aoi_jax.sweep.jobs.aoi_lower_bound", fail)
    monkeypatch.setattr("aoi_jax.sweep.study.Study.optimum_key", lambda *arguments: None)
    results, messages = run_with_warnings(config(1, 1, machine([0, 1]), optimum=True, **RUN))
    assert results["aoi_lower_bound"].isnull()
    assert "aoi_lower_bound is left empty: It did not converge. The system has 2 states" in messages


@pytest.mark.slow
def test_a_sweep_that_mixes_points_with_and_without_models(tmp_path, monkeypatch, capsys):
    settings = config(2, 6, aoi(0.8, budget=0.8), deadline(1, 0.5, 0.7), warmup="auto", **RUN)
    users = settings["users"] | {"c": aoi(0.8, tracks={"states": 3, "stay": 0.8}, count=1)}
    sweep = {"users.c.count": [0, 1], "V": [10, 3]}
    mixed = settings | {"users": users, "sweep": sweep}
    path = write_config(tmp_path / "mixed.yaml", mixed)
    command([str(path), "--dry-run", "--out", str(tmp_path / "out")])
    assert "4 (0 already stored" in capsys.readouterr().out

    results = aoi_jax.run(mixed, out=tmp_path / "out", plots=False)
    table, alone = aoi_jax.summary(results), table_of(settings).iloc[0]
    assert table.iloc[0][alone.index].equals(alone)
    assert table["energy.c1"].isna().tolist() == [True, True, False, False]
    assert np.allclose(table["attempts.a"], table["energy.a"])
    assert {"aoi", "heatmap", "age_distribution", "convergence"} <= set(aoi_jax.plot(results))

    monkeypatch.delattr("aoi_jax.sweep.jobs.simulate")
    assert_same_results(aoi_jax.run(mixed, out=tmp_path / "out", plots=False), results)
    assert aoi_jax.summary(aoi_jax.load_results(tmp_path / "out")).equals(table)
