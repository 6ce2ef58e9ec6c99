"""`aoi_uncapped` of each built-in model is the `aoi` of the same run under a very high cap."""

import numpy as np
import pytest

import aoi_jax
from tests.own_models import own
from tests.systems import aoi, assert_agrees, config, deadline, run_and_warnings, slow

CHANNEL = 0.8, 0.15


@pytest.mark.parametrize(
    "keys",
    [
        {"harq": [0.5, 0.8], "cost": {"power": 2}},
        {"tracks": {"states": 3, "stay": 0.6}},
        slow({"period": 3, "buffer": "none"}),
        slow({"size": 1, "cost": "log"}),
        slow({"battery": {"capacity": 2, "harvest": 0.2}}),
        slow({"powers": [{"energy": 1, "success": 0.5}], "cost": {"above": 6}}),
    ],
    ids=lambda keys: next(iter(keys)),
)
def test_a_low_cap_hides_just_what_a_high_one_shows(keys):
    """Round robin does not look at ages, so the cap changes none of its decisions."""
    users = aoi(*CHANNEL, weight=2, **keys), aoi(0.4), deadline(1, 0.1, 0.9)
    settings = config({1: 0.5, 2: 0.5}, 3, *users, slots=3000, warmup=50, replicas=3)
    low, high = (
        aoi_jax.run(settings | {"max_age": cap}, policies=["round_robin"]) for cap in (3, 400)
    )
    assert (high["aoi"] > 1.2 * low["aoi"]).all()
    hidden = high["aoi_time_average"] - low["aoi_time_average"]
    np.testing.assert_allclose(low["aoi_uncapped"] - low["aoi"], hidden, rtol=1e-6)


def test_rare_long_outages_of_a_periodic_sensor_get_a_warning():
    """The age is 1.5 on average while the channel is good. An outage adds P(bad) / p01."""
    settings = config(1, 50, aoi(0.9999, 0.01, period=2), policies=["greedy"])
    results, messages = run_and_warnings(settings)
    assert_agrees(results["aoi_uncapped"], 1.5 + 0.0001 / 0.0101 / 0.01)
    assert results["aoi"].mean() < 2
    assert any(message.startswith("max_age is reached often") for message in messages)


def test_an_own_model_has_no_uncapped_aoi():
    results = aoi_jax.run(own(system={"slots": 100, "replicas": 2}), policies=["greedy"])
    assert results["aoi_uncapped"].isnull().all()


@pytest.mark.parametrize("limit", [4, slow(9)])
def test_a_limit_that_only_the_cap_keeps_is_unmet(limit):
    """The mean age is 10, but only 3.44 under the cap. No capped age can pass the second limit."""
    settings = config(1, 4, aoi(0.1, aoi_limit=limit), policies="round_robin", slots=5000)
    results, messages = run_and_warnings(settings)
    assert results["status"] == "unmet"
    assert any("if its age is followed beyond max_age" in message for message in messages)
    assert (
        run_and_warnings(config(1, 4, aoi(0.1, aoi_limit=11), policies="round_robin"))[0]["status"]
        == "ok"
    )
