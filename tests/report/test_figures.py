"""The figures show the right numbers, and are fit to print."""

import contextlib
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report import figure_process, figures
from tests.report.figure_checks import assert_fit_to_print, lines_by_label, one_line
from tests.systems import TINY_SYSTEMS, aoi, config, deadline, slow, small

SHORT_RUN = {"policies": ["psdpp"], "slots": 300, "replicas": 3}
USUAL_FIGURES = {"aoi", "convergence", "age_distribution", "schedule"}


def test_curves_show_the_results_and_mark_their_status():
    results = aoi_jax.run(small(optimum=True, sweep={"users.b.target": [2.9, 0.01, 2]}))
    rows = aoi_jax.summary(results).sort_values("users.b.target")
    top, middle, _ = aoi_jax.plot(results, figures=["aoi"], one_path=True)["aoi"].axes
    np.testing.assert_allclose(lines_by_label(top)["psDPP"].get_ydata(), rows["aoi"])
    np.testing.assert_allclose(lines_by_label(top)["optimum"].get_ydata(), rows["aoi_optimal"])
    np.testing.assert_allclose(lines_by_label(middle)["psDPP"].get_ydata(), rows["throughput.b"])
    assert lines_by_label(top)["infeasible"].get_xdata().tolist() == [2.9]
    assert 2 in lines_by_label(top)["unmet"].get_xdata()
    assert "one sample path" in lines_by_label(top)
    path = results["aoi_time_average"].isel(replica=0).sortby("users.b.target").values.ravel()
    assert any(np.array_equal(line.get_ydata(), path) for line in top.lines)
    band = top.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((rows["aoi"] + rows["aoi_ci95"]).max())


@pytest.mark.parametrize(
    ("sweep_config", "names"),
    [
        (small(replicas=1), USUAL_FIGURES),
        slow(
            small(
                frontier=True,
                optimum=True,
                sweep={"V": [0, 1, 100], "users.a.weight": [1, 2], "seed": [1, 2, 3]},
            ),
            USUAL_FIGURES | {"frontier", "heatmap"},
        ),
        slow(
            small(
                sweep={
                    "zip": {
                        "users.a.count": [0, 1, 2],
                        "max_age": [5, 5, 9],
                        "replicas": [2, 4, 11],
                    }
                }
            ),
            USUAL_FIGURES,
        ),
        slow(TINY_SYSTEMS[2] | SHORT_RUN, {"aoi", "convergence", "schedule"}),
        (config(1, 6, aoi(0.9), aoi(0.6, 0.3), **SHORT_RUN), {"aoi", "age_distribution"}),
        (
            config(10, 400, aoi(0.9, count=20), deadline(1, 0.1, 0.5, count=30), **SHORT_RUN),
            USUAL_FIGURES,
        ),
    ],
)
def test_any_sweep_gets_labelled_figures(sweep_config, names, tmp_path):
    aoi_jax.run(sweep_config, out=tmp_path, plots=False)
    drawn = aoi_jax.plot(aoi_jax.load_results(tmp_path))
    assert set(drawn) == names
    for figure in drawn.values():
        assert figure.axes[0].get_ylabel()
        assert any(axes.get_xlabel() for axes in figure.axes)
        assert len(figure.axes) <= 13
        assert_fit_to_print(figure)
        ticks = [tick for axes in figure.axes for tick in axes.get_yticklabels()]
        assert all(tick.get_parse_math() for tick in ticks if "$" in tick.get_text())
        assert all(len(legend.texts) <= 12 for legend in figure.legends)
    assert figures.render(drawn["aoi"])["pdf"].startswith(b"%PDF")


def test_a_selection_can_be_summarised_and_drawn():
    results = aoi_jax.run(
        small(sweep={"zip": {"V": [1, 2], "seed": [3, 4]}, "users.b.target": [1, 2]})
    )
    selection = results.sel(V=2, policy="psdpp")
    pd.testing.assert_frame_equal(
        aoi_jax.summary(selection),
        aoi_jax.summary(results).tail(2).reset_index(drop=True).infer_objects(),
    )
    assert set(aoi_jax.plot(selection)) == USUAL_FIGURES


@pytest.mark.slow
def test_decisions_from_a_config(tmp_path):
    results = aoi_jax.run(
        small(policies=["pfdpp"], V=1, decisions=True, plots={"figures": "decisions"}), out=tmp_path
    )
    table = aoi_jax.action_table(small(), V=1, Z=results["backlog"].mean().item())
    xr.testing.assert_equal(
        results["decisions"].sel(policy="pfdpp", drop=True), table.reset_coords(drop=True)
    )
    assert pd.read_csv(tmp_path / "decisions.csv")["pick"].tolist() == table.values.ravel().tolist()
    assert (tmp_path / "decisions.png").exists()
    plane = table.sel({"slot": 2, "channel.a": "good", "channel.b": "good"})
    (axes,) = aoi_jax.plot_decisions(plane).axes
    np.testing.assert_array_equal(
        axes.images[0].get_array(), np.unique(plane.values.T, return_inverse=True)[1]
    )


def test_more_policies_than_colours():
    policies = [{"name": "psdpp", "label": f"copy{number}"} for number in range(11)]
    drawn = aoi_jax.plot(aoi_jax.run(small(policies=policies)), figures=["age_distribution"])
    assert len(drawn["age_distribution"].axes[0].patches) == 11 * 5
    assert len({line.get_color() for line in drawn["age_distribution"].axes[1].lines[:11]}) == 11


def test_the_band_of_the_gap_is_its_own_interval():
    results = aoi_jax.run(small(optimum=True, sweep={"V": [0, 1, 2, 100]}))
    axes = aoi_jax.plot(results, figures=["aoi"])["aoi"].axes[-1]
    x, y = axes.collections[0].get_paths()[0].vertices.T
    row = aoi_jax.summary(results).iloc[1]
    assert np.ptp(y[x == 1]) == pytest.approx(200 * row["gap_ci95"])  # both halves, in percent
    assert axes.get_xlim()[0] > -1


@pytest.fixture(scope="module")
def two_axes():
    """The results of a sweep over two keys, with a label that Matplotlib could misread."""
    policies = [{"name": "psdpp", "label": "_psDPP ($ours$)"}, "greedy"]
    sweep = {"V": [0.1, 0.3, 1, 3, 10, 30], "users.a.weight": [1, 2, 3, 4, 5]}
    return aoi_jax.run(small(policies=policies, sweep=sweep, optimum=True))


def test_two_axes_get_a_heat_map_and_lose_no_value(two_axes):
    drawn = aoi_jax.plot(two_axes, figures=["aoi", "heatmap"])
    assert [axes.get_title() for axes in drawn["aoi"].axes] == [
        f"a weight = {weight}" for weight in range(1, 6)
    ]
    mean = two_axes["aoi"].mean("replica").sel(policy="greedy")
    np.testing.assert_allclose(drawn["heatmap"].axes[1].images[0].get_array(), mean.T)
    for figure in drawn.values():
        assert_fit_to_print(figure)


@pytest.mark.parametrize(
    ("y", "label"),
    [
        ("peak_aoi", "Weighted peak AoI"),
        ("aoi.a", "Average AoI of a (slots)"),
        ("age_p95", "95% quantile of age (slots)"),
        ("backlog.b", "Mean virtual queue $Z$ of b"),
    ],
)
def test_the_metric_on_the_y_axis(two_axes, y, label):
    selection = two_axes.sel({"users.a.weight": 2})
    (axes,) = aoi_jax.plot(selection, figures="aoi", y=y, panels="aoi")["aoi"].axes
    np.testing.assert_allclose(
        lines_by_label(axes)["Greedy"].get_ydata(), aoi_jax.summary(selection)[y][1::2]
    )
    assert one_line(axes.get_ylabel()).removesuffix(" (log scale)") == label


def test_labels_are_free_text_and_the_fixed_parameters_are_stated(two_axes):
    options = {"width": 7, "xlabel": r"$\lambda$", "ylabel": "$x^$", "labels": {"greedy": "MAF"}}
    figure = aoi_jax.plot(two_axes.sel(V=3), figures="aoi", **options)["aoi"]
    assert_fit_to_print(figure, 7)
    texts = figure.legends[0].texts
    assert [text.get_text() for text in texts[:2]] == ["_psDPP ($ours$)", "MAF"]
    assert not any(text.get_parse_math() for text in [*texts[:2], figure.axes[0].yaxis.label])
    assert figure.axes[-1].xaxis.label.get_parse_math()
    assert (figure.axes[0].get_title(), figure.get_supxlabel()[:9]) == ("$V$ = 3", "age cap 5")


def test_a_policy_keeps_its_look(two_axes):
    def look(results, name, label):
        drawn = aoi_jax.plot(results, figures=name)[name]
        line = next(
            lines_by_label(axes)[label] for axes in drawn.axes if label in lines_by_label(axes)
        )
        return line.get_color(), line.get_marker()

    one_point = two_axes.isel({"V": 0, "users.a.weight": 0})
    other_sweep = aoi_jax.run(small(policies="greedy"))
    expected = look(two_axes.sel(policy=["greedy"]), "aoi", "Greedy")
    assert look(other_sweep, "convergence", "Greedy") == expected
    assert look(one_point, "age_distribution", "Greedy") == expected


def test_the_tail_probability_of_age_and_the_age_cap(two_axes):
    row = two_axes.isel({"V": 0, "users.a.weight": 0, "policy": 1})
    axes = aoi_jax.plot(row, figures="age_distribution")["age_distribution"].axes[1]
    above = 1 - row["age_histogram"].values.ravel().cumsum()
    np.testing.assert_allclose(
        lines_by_label(axes)["Greedy"].get_ydata()[:-1], above[:-1], atol=1e-12
    )
    assert (axes.get_yscale(), lines_by_label(axes)["age cap"].get_xdata()[0]) == ("log", 5)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["pdf", "eps"])
def test_a_saved_figure_has_no_type_3_font(two_axes, suffix):
    figure = aoi_jax.plot(two_axes.isel(V=0), figures="aoi", panels="gap")["aoi"]
    saved = io.BytesIO()
    figure.savefig(saved, format=suffix)
    assert b"Type3" not in saved.getvalue() and b"FontType 3" not in saved.getvalue()
    assert b"TrueType" in saved.getvalue() or b"FontFile2" in saved.getvalue()


def test_the_gap_to_the_bound_stands_in_for_the_exact_one(two_axes):
    results = two_axes.sel({"users.a.weight": 1})
    results = results.assign(gap=results["gap"].where(results["V"] < 2))
    *_, exact, at_most = aoi_jax.plot(results, figures="aoi")["aoi"].axes
    assert "optimum" in exact.get_ylabel()
    assert "bound" in at_most.get_ylabel()
    expected = 100 * results["gap_at_most"].sel(policy="greedy").where(results["V"] > 2)
    np.testing.assert_allclose(lines_by_label(at_most)["Greedy"].get_ydata(), expected)


def test_the_trace_figure():
    path = aoi_jax.trace(small(), "psdpp", slots=60)
    sweep_results = aoi_jax.run(small(plots={"figures": "trace"}))
    for figure in (aoi_jax.plot(dataset)["trace"] for dataset in (path, sweep_results)):
        drawn = {line.get_gid(): line for line in figure.axes[0].lines}
        np.testing.assert_array_equal(drawn[None].get_ydata()[:-1], path["age"][:, 0])
        lost = (path["picked"] & ~path["delivered"]).sel(user="a")
        np.testing.assert_array_equal(drawn["lost.a"].get_xdata(), np.flatnonzero(lost) + 0.5)
        assert_fit_to_print(figure)


@pytest.mark.parametrize(
    ("plots", "message"),
    [
        ({"y": "mean"}, "plots.y: 'mean' is not a metric"),
        ({"y": "aoi.c"}, "plots.y: there is no user 'c'"),
        ({"y": "gap"}, "Add 'optimum: true'"),
        ({"width": 89}, "plots.width: 89 is out of range"),
        ({"panels": ["backlog"]}, "Write aoi, throughput, attempts"),
    ],
)
def test_bad_options(plots, message):
    with pytest.raises(aoi_jax.InputError, match=message):
        aoi_jax.load_config(small(plots=plots))


@pytest.mark.slow
def test_a_second_process_draws_the_same_figures_and_may_die(monkeypatch):
    results = aoi_jax.run(small(policies=["psdpp"]))
    options = PlotOptions(figures=["aoi"])
    drawn_here = figure_process.figure_files(results, options)
    with contextlib.closing(figure_process.FigureProcess(apart=True)) as dying:
        dying._process.kill()
        assert dying.begin(results, options)()["aoi.png"] == drawn_here["aoi.png"]
    monkeypatch.setattr(figure_process, "figure_files", None)  # so this process cannot draw
    with contextlib.closing(figure_process.FigureProcess(apart=True)) as process:
        assert process.begin(results, options)()["aoi.png"] == drawn_here["aoi.png"]


@pytest.mark.slow
def test_the_second_process_ends_when_the_command_is_killed():
    with contextlib.closing(figure_process.FigureProcess(apart=True)) as process:
        process._process.stdin.close()  # as happens when the command dies
        assert process._process.wait(60) == 1
