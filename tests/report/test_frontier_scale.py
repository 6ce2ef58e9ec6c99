"""The frontier's curve, its edge and the policies' dots count the same throughput."""

import numpy as np
import pytest

import aoi_jax
from tests.model.test_user_models import flow
from tests.report.figure_checks import lines_by_label
from tests.systems import aoi, config, deadline, slow

SHORT_RUN = {"policies": ["round_robin"], "frontier": True, "slots": 2000, "replicas": 4}


def drawn(results):
    lines = lines_by_label(aoi_jax.plot(results, figures=["frontier"])["frontier"].axes[0])
    return lines["Round robin"], lines["optimum"], lines["edge of feasibility"].get_xdata()[0]


@pytest.mark.parametrize(
    ("frame_length", "users", "expected_edge"),
    [
        # The first user's one packet has 2 or 4 tries, each of which fails half of the time.
        (2, (deadline(1, 0.1, 0.5), deadline(1, 0, 0.9)), 1 - 0.5**2),
        slow(1, (flow(4, 0.5, period=4, target=0.1), flow(2, 0.9, period=2)), (1 - 0.5**4) / 4),
    ],
)
def test_a_user_without_a_target_does_not_count(frame_length, users, expected_edge):
    results = aoi_jax.run(config(frame_length, 4, *users, aoi(0.8), **SHORT_RUN))
    of_first_user = results["throughput"].sel(deadline_user="a")
    np.testing.assert_allclose(results["throughput_in_proportion"], of_first_user)
    dot, curve, edge = drawn(results)
    assert edge == curve.get_xdata()[-1] == pytest.approx(expected_edge)
    assert dot.get_xdata() == pytest.approx([of_first_user.mean().item()])


@pytest.mark.slow
def test_throughput_beyond_a_users_share_does_not_count():
    users = deadline(1, 0.3, 0.3), deadline(2, 0.1, 1), aoi(0.8, target=0)
    results = aoi_jax.run(config(2, 4, *users, **SHORT_RUN))
    by_user = results["throughput"].mean("replica").values.ravel()
    dot, curve, edge = drawn(results.drop_vars("throughput_in_proportion"))  # as in older files
    assert dot.get_xdata() == pytest.approx([by_user[0] * 4 / 3])
    assert dot.get_xdata()[0] < edge < by_user.sum()
    assert dot.get_ydata()[0] > np.interp(dot.get_xdata()[0], *curve.get_data())
