"""A chain that is fitted to a trace proves nothing about the trace."""

import pytest

import aoi_jax
from aoi_jax.report.terminal import summary_text
from tests.systems import aoi, config, deadline, table_of

# Any five slots in a row hold exactly two successes. The fit forgets that, and has worse stretches.
DUTY_CYCLE = {"trace": [1, 1, 0, 0, 0]}
PLAIN = ["aoi_optimal", "aoi_lower_bound", "gap", "gap_ci95", "gap_at_most", "gap_at_most_ci95"]


def with_target(target, **keys):
    users = aoi(0.9), deadline(2, target, 1, channel=DUTY_CYCLE)
    return config(5, 10, *users, V=0.1, policies=["psdpp"], slots=20_000, replicas=4, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("optimum", [False, True])
def test_a_target_that_only_the_fit_cannot_meet_is_not_infeasible(optimum):
    results = aoi_jax.run(with_target(1.99, optimum=optimum))
    assert results["status"].item() == "ok"
    assert results["throughput"].mean() > 1.98
    assert results["target_limit"].isnull().all()
    on_the_fit = {"users.b.channel": aoi_jax.fit_channel(DUTY_CYCLE["trace"])}
    fitted = aoi_jax.load_config(with_target(1.99), on_the_fit)
    assert table_of(fitted)["status"].item() == "infeasible"


def test_a_trace_of_another_user_does_not_hide_an_infeasible_target():
    users = aoi(1, channel=DUTY_CYCLE), deadline(2, 1.99, 0.5)
    settings = config(5, 10, *users, policies=["psdpp"], slots=100)
    assert table_of(settings)["status"].item() == "infeasible"


def test_references_and_gaps_have_columns_of_their_own():
    results = aoi_jax.run(with_target(1.5, optimum=True))
    row = aoi_jax.summary(results).iloc[0]
    assert row[PLAIN].isna().all()
    assert row[[f"{name}_fitted" for name in PLAIN]].notna().all()
    assert row["aoi_optimal_fitted"] == pytest.approx(aoi_jax.optimum(with_target(1.5))["aoi"])
    heading = summary_text(results).splitlines()[0].split()
    assert {"aoi_optimal_fitted", "gap_fitted"} <= set(heading)
    assert not set(PLAIN) & set(heading)
    figure = aoi_jax.plot(results, figures=["aoi"])["aoi"]
    assert "fitted optimum" in [text.get_text() for text in figure.legends[0].texts]
    figure = aoi_jax.plot(results, figures=["aoi"], y="gap_fitted")["aoi"]
    labels = [" ".join((axes.get_ylabel() + axes.get_xlabel()).split()) for axes in figure.axes]
    assert sum("to fitted optimum" in label for label in labels) == 1
