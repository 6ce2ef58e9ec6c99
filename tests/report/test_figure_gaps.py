"""A figure says what its gaps and bands mean, and draws none that mean nothing."""

import json

import numpy as np
import pytest

import aoi_jax
from tests.report.figure_checks import (
    assert_fit_to_print,
    drawn,
    footnote,
    legend_texts,
    lines_by_label,
    one_line,
)
from tests.systems import aoi, config


@pytest.mark.parametrize("y", ["objective", "gap"])
def test_a_gap_that_means_nothing_is_left_out_and_the_figure_says_so(at_one_v, y):
    is_first = at_one_v["users.b.target"] == 0.5
    results = at_one_v.assign(gap_ci95=at_one_v["gap_ci95"].where(~is_first, 50))
    assert results["gap"].notnull().all()
    figure = drawn(results, y=y, footnote=False)
    axes = figure.axes[0 if y == "gap" else -1]
    gaps = lines_by_label(axes)["psDPP"].get_ydata()
    assert np.isnan(gaps).tolist() == [True, False, False, True]
    assert axes.get_title().endswith("4 gaps left out")
    assert one_line(axes.get_ylabel()).startswith("Gap to optimum at delivered throughput (%")
    assert "infeasible" not in lines_by_label(axes)
    assert_fit_to_print(figure)


def test_the_heatmap_and_the_best_rows_leave_out_the_same_gaps(target_sweep):
    figure = drawn(target_sweep, "heatmap", y="gap")
    assert figure.axes[0].images[0].get_array().mask.tolist() == [[False] * 3 + [True]] * 2
    assert one_line(figure.axes[0].get_title()) == "psDPP, 2 gaps left out"
    assert "delivered throughput" in one_line(figure.axes[-1].get_xlabel())
    assert_fit_to_print(figure)
    is_first = target_sweep["users.b.target"] == 0.5
    uncertain = target_sweep.assign(gap_ci95=target_sweep["gap_ci95"].where(~is_first, 50))
    for results, is_left_out in ((target_sweep, False), (uncertain, True)):
        gaps = lines_by_label(drawn(results, "best").axes[-1])["psDPP"].get_ydata()
        assert np.isnan(gaps[0]) == is_left_out


def test_a_panel_without_any_gap_is_dropped_and_the_footnote_says_why(at_one_v):
    figure = drawn(at_one_v.sel({"users.b.target": 2.9}))
    assert len(figure.axes) == 2
    assert "gaps are left out where infeasible" in footnote(figure)


def test_the_gap_names_its_subject_and_its_reference(at_one_v):
    def gap_label(results, **options):
        return one_line(drawn(results, **options).axes[-1].get_ylabel())

    assert gap_label(at_one_v, y="peak_aoi").startswith("Gap in mean AoI to optimum at delivered")
    assert "optimum at target" in legend_texts(drawn(at_one_v))
    with_collisions = at_one_v.assign(collision_share=0 * at_one_v["aoi"])
    assert gap_label(with_collisions).startswith("Gap to scheduled optimum")
    # Where drops are minimised, a target that is met keeps its value.
    stored = json.loads(at_one_v.attrs["config"]) | {"minimize": "drops"}
    drops = at_one_v.assign(objective=at_one_v["aoi"]).assign_attrs(config=json.dumps(stored))
    assert gap_label(drops, y="aoi").startswith("Gap in drops to optimum (%")


@pytest.mark.parametrize(
    ("user", "label"),
    [
        (aoi(0.8), "Gap to optimum (%)"),
        (aoi(0.8, budget=0.5), "Gap to optimum at actual usage (%)"),
    ],
)
def test_the_gap_without_targets(user, label):
    results = aoi_jax.run(
        config(1, 6, user, policies="greedy", slots=400, replicas=4, optimum=True)
    )
    assert one_line(drawn(results).axes[-1].get_ylabel()) == label


@pytest.mark.parametrize("user", ["", ".a"])
def test_a_tail_share_has_its_band(at_one_v, user):
    figure = drawn(at_one_v, y=f"age_above_2{user}", panels="aoi")
    stored = json.loads(at_one_v.attrs["config"])
    stored["metrics"]["age_thresholds"] = [2]
    row = aoi_jax.summary(at_one_v.assign_attrs(config=json.dumps(stored))).iloc[2]
    x, y = figure.axes[0].collections[0].get_paths()[0].vertices.T
    assert 0 < np.ptp(y[x == 1]) == pytest.approx(2 * row[f"age_above_2_ci95{user}"])
    assert "bands: 95% confidence" in footnote(figure)


def test_the_footnote_claims_only_the_bands_that_are_drawn(at_one_v):
    assert "confidence" not in footnote(drawn(at_one_v, y="age_p95", panels="aoi"))
    assert "bands in the lower panels" in footnote(drawn(at_one_v, y="age_p95"))
    of_earlier_release = at_one_v.drop_vars(["age_above_ci95", "pooled_age_above_ci95"])
    assert "confidence" not in footnote(drawn(of_earlier_release, y="age_above_2", panels="aoi"))
