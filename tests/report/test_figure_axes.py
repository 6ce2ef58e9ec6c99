"""The axes of a figure: their scales, and a measured column as the horizontal one."""

import numpy as np
import pytest

import aoi_jax
from tests.report.figure_checks import (
    assert_fit_to_print,
    drawn,
    footnote,
    lines_by_label,
    one_line,
)


@pytest.mark.parametrize(
    ("scale", "note"), [("linear", ""), ("log", ", log scale"), ("symlog", ", log scale above 0.1")]
)
def test_a_chosen_scale_is_used_and_named(at_one_v, scale, note):
    figure = drawn(at_one_v, xscale=scale, yscale=scale)
    top, middle, bottom = figure.axes
    assert (top.get_xscale(), top.get_yscale(), middle.get_yscale()) == (scale, scale, "linear")
    assert one_line(bottom.get_xlabel()) == f"Target of b (packets/frame{note})"
    assert ("log scale" in one_line(top.get_ylabel())) == bool(note)
    assert_fit_to_print(figure)


def test_a_log_scale_says_that_it_leaves_out_values(at_one_v):
    results = at_one_v.assign_coords({"users.b.target": [0, 1, 2, 3]})
    (axes,) = drawn(results, xscale="log", panels="aoi").axes
    assert np.isnan(lines_by_label(axes)["psDPP"].get_xdata()).tolist() == [True] + [False] * 3
    assert "positive values only" in one_line(axes.get_xlabel())
    (axes,) = drawn(results.assign(aoi=-results["aoi"]), yscale="log", panels="aoi").axes
    assert axes.get_yscale() == "linear"
    assert "no value is positive" in one_line(axes.get_ylabel())


def test_the_footnote_names_a_scale_if_the_label_is_the_users(at_one_v):
    figure = drawn(at_one_v, yscale="log", ylabel="Age")
    assert figure.axes[0].get_ylabel() == "Age"
    assert "vertical axis: log scale" in footnote(figure)


def test_every_figure_names_its_scales_that_are_not_linear(target_sweep):
    for name, figure in aoi_jax.plot(target_sweep, yscale="log").items():
        axis_list = [axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]
        for axis in filter(lambda axis: axis.get_label_text(), axis_list):
            is_named = "log scale" in one_line(axis.get_label_text())
            assert is_named == (axis.get_scale() != "linear"), name
        if name == "heatmap":
            assert figure.axes[-1].get_xscale() == "log"
            assert "not to scale" in one_line(figure.axes[0].get_xlabel())


def test_a_measured_column_traces_a_curve_with_horizontal_bars(at_one_v):
    rows = aoi_jax.summary(at_one_v).query("policy == 'psdpp'")
    figure = drawn(at_one_v, x="attempts.a")
    top = figure.axes[0]
    np.testing.assert_allclose(
        lines_by_label(top)["psDPP"].get_xydata(), rows[["attempts.a", "aoi"]]
    )
    bars = np.array(top.collections[0].get_segments())
    np.testing.assert_allclose(np.ptp(bars[..., 0], axis=1), 2 * rows["attempts_ci95.a"])
    assert figure.axes[-1].get_xlabel() == "Attempts of a (per frame)"
    assert "b target = 0.5 to 2.9" in footnote(figure)
    assert "optimum" not in lines_by_label(top)
    assert "the optimum" in footnote(figure)
    assert_fit_to_print(figure)


def test_the_optimum_stands_at_the_target_on_the_measured_column(target_sweep, at_one_v):
    top, _ = drawn(at_one_v, x="throughput.b").axes  # The panel of throughput would repeat x.
    expected = np.c_[at_one_v["users.b.target"], at_one_v["aoi_optimal"]]
    np.testing.assert_allclose(lines_by_label(top)["optimum"].get_xydata(), expected)
    one_target = target_sweep.sel({"users.b.target": 1.5})
    lines = lines_by_label(drawn(one_target, x="throughput.b").axes[0])
    assert lines["optimum"].get_ydata()[0] == pytest.approx(one_target["aoi_optimal"].min().item())
    assert lines["target"].get_xdata()[0] == 1.5


def test_a_measured_column_in_the_other_figures(target_sweep):
    options = {"x": "energy.(all)", "xlabel": "Power", "figures": ["best", "heatmap"]}
    figures = aoi_jax.plot(target_sweep, **options)
    best = aoi_jax.best(target_sweep).query("policy == 'psdpp'")
    curve = lines_by_label(figures["best"].axes[0])["psDPP"]
    np.testing.assert_allclose(curve.get_xdata(), best["energy.(all)"])
    assert figures["heatmap"].axes[0].get_xlabel().startswith("Target")
    one_point = target_sweep.isel({"V": 0, "users.b.target": 0})
    assert len(lines_by_label(drawn(one_point, x="energy.a").axes[0])["psDPP"].get_xdata()) == 1


@pytest.mark.parametrize(
    ("x", "message"),
    [("energy.c", "have no 'energy.c'"), ("age_above_9", "is empty"), ("aoi", "vertical axis too")],
)
def test_a_column_that_stored_results_cannot_show_is_refused(at_one_v, x, message):
    with pytest.raises(aoi_jax.InputError, match=f"plots.x: .*{message}"):
        drawn(at_one_v, x=x)
