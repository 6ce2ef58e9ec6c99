"""Without a V, `lagrangian` meets feasible targets, even where the relaxation's prices are off."""

import pytest

import aoi_jax
from benchmarks.targets import feasible_system
from tests.systems import aoi, config, deadline, slow, table_of


def without_v(settings):
    return {key: value for key, value in settings.items() if key != "V"} | {
        "policies": "lagrangian"
    }


# The relaxation of this system has prices of 0.
FREE_SLOTS = without_v(config(2, 10, aoi(0.6), deadline(1, 0.5, 0.5), knowledge="current"))
SELDOM_SENDING_USERS = (
    aoi(0.8, count=20, arrival=0.25, buffer="none"),
    deadline(1, 0.93, 0.8, count=4),
)


@pytest.mark.slow
def test_prices_of_zero():
    row = table_of(FREE_SLOTS).iloc[0]
    assert (row["status"], row["settled"]) == ("ok", True)
    optimum = 1.783128
    assert row["aoi"] == pytest.approx(optimum, rel=5e-3)


@pytest.mark.slow
def test_many_users_who_seldom_send():
    row = table_of(
        without_v(config(2, 30, *SELDOM_SENDING_USERS, transmissions=8, replicas=2))
    ).iloc[0]
    assert row["status"] == "ok"


# In system 46, both deadline users would wait for the frame's end. System 67 has a user with no
# cost at all. In 206 and 285, the true prices are hundreds of times the first guess.
@pytest.mark.parametrize("number", [slow(number) for number in (30, 46, 56, 67, 73, 206, 285, 300)])
def test_random_systems_with_two_percent_of_room(number):
    assert aoi_jax.run(feasible_system(number) | {"replicas": 8})["status"] == "ok"
