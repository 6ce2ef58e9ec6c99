import numpy as np
import pandas as pd
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.report import figures
from tests.systems import TINY, aoi, config, deadline, small

BRIEF = {"policies": ["psdpp"], "slots": 300, "replicas": 3}
USUAL = {"aoi", "convergence", "age_distribution", "schedule"}


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def test_curves_show_the_results_and_mark_their_status():
    results = aoi_jax.run(small(optimum=True, sweep={"users.b.target": [2.9, 0.01, 2]}))
    rows = aoi_jax.summary(results).sort_values("users.b.target")
    top, middle, _ = aoi_jax.plot(results, figures=["aoi"], one_path=True)["aoi"].axes
    np.testing.assert_allclose(lines(top)["psDPP"].get_ydata(), rows["aoi"])
    np.testing.assert_allclose(lines(top)["optimum"].get_ydata(), rows["aoi_optimal"])
    np.testing.assert_allclose(lines(middle)["psDPP"].get_ydata(), rows["throughput.b"])
    assert lines(top)["infeasible"].get_xdata().tolist() == [2.9]
    assert 2 in lines(top)["unmet"].get_xdata()
    assert "one sample path" in lines(top)
    band = top.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((rows["aoi"] + rows["aoi_ci95"]).max())


@pytest.mark.parametrize(
    ("given", "names"),
    [
        (small(replicas=1), USUAL),
        (
            small(
                frontier=True,
                optimum=True,
                sweep={"V": [0, 1, 100], "users.a.weight": [1, 2], "seed": [1, 2, 3]},
            ),
            USUAL | {"frontier"},
        ),
        (
            small(
                sweep={
                    "zip": {
                        "users.a.count": [0, 1, 2],
                        "max_age": [5, 5, 9],
                        "replicas": [2, 4, 11],
                    }
                }
            ),
            USUAL,
        ),
        (TINY[2] | BRIEF, {"aoi", "convergence", "schedule"}),
        (config(1, 6, aoi(0.9), aoi(0.6, 0.3), **BRIEF), {"aoi", "age_distribution"}),
        (config(10, 400, aoi(0.9, count=20), deadline(1, 0.1, 0.5, count=30), **BRIEF), USUAL),
    ],
)
def test_any_sweep_gets_labelled_figures(given, names, tmp_path):
    aoi_jax.run(given, out=tmp_path, plots=False)
    drawn = aoi_jax.plot(aoi_jax.load_results(tmp_path))
    assert set(drawn) == names
    for figure in drawn.values():
        assert figure.axes[0].get_ylabel()
        assert any(axes.get_xlabel() for axes in figure.axes)
        assert len(figure.axes) <= 12
        ticks = [tick for axes in figure.axes for tick in axes.get_yticklabels()]
        assert all(tick.get_parse_math() for tick in ticks if "$" in tick.get_text())
        assert all(len(legend.texts) <= 12 for legend in figure.legends)
    assert figures.render(drawn["aoi"])["pdf"].startswith(b"%PDF")


def test_a_selection_can_be_tabled_and_drawn():
    results = aoi_jax.run(
        small(sweep={"zip": {"V": [1, 2], "seed": [3, 4]}, "users.b.target": [1, 2]})
    )
    chosen = results.sel(V=2, policy="psdpp")
    pd.testing.assert_frame_equal(
        aoi_jax.summary(chosen), aoi_jax.summary(results).tail(2).reset_index(drop=True)
    )
    assert set(aoi_jax.plot(chosen)) == USUAL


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


def test_the_band_of_the_gap_is_its_own_interval():
    results = aoi_jax.run(small(optimum=True, sweep={"V": [0, 1, 2, 100]}))
    axes = aoi_jax.plot(results, figures=["aoi"])["aoi"].axes[-1]
    x, y = axes.collections[0].get_paths()[0].vertices.T
    row = aoi_jax.summary(results).iloc[1]
    assert np.ptp(y[x == 1]) == pytest.approx(200 * row["gap_ci95"])
    assert axes.get_xlim()[0] > -1
