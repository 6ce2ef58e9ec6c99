"""A source, a link and a constraint from outside the package can be simulated and optimised.

They are defined in `tests/toys.py`, and importing that module is what registers them.
"""

import pytest

import aoi_jax
from tests.systems import aoi, assert_agrees, config, deadline
from tests.toys import ALL_TOYS, FADING

VIDEO = deadline(3, 2, 0.8, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system_config", "optimal_aoi"),
    [
        # In each frame the ages are 1, 2, 3 and 4.
        (config(4, 6, aoi(1.0, periodic=True)), 2.5),
        # This value comes from a separate linear program.
        (config(4, 8, FADING, VIDEO), 3.669196),
        # The losses allow 0.4 transmissions a slot. This is the best threshold policy for that.
        (config(1, 40, aoi(0.7, losses=0.12)), 2.388571),
    ],
)
def test_the_optimum_of_each_toy(system_config, optimal_aoi):
    assert aoi_jax.optimum(system_config)["aoi"] == pytest.approx(optimal_aoi, abs=2e-6)


@pytest.mark.slow
def test_all_toys_together_simulate_to_their_optimum():
    settings = {
        "policies": ["optimal", "pfdpp"],
        "V": 1,
        "slots": 30_000,
        "replicas": 8,
        "optimum": True,
    }
    results = aoi_jax.run(ALL_TOYS | settings)
    optimal = results.sel(policy="optimal")
    assert_agrees(optimal["aoi"], optimal["aoi_optimal"].item())
    assert_agrees(optimal["throughput"], 0.7)
    assert_agrees(optimal["usage"].sel(constraint="losses.b"), 0.2)
    pfdpp = aoi_jax.summary(results).iloc[1]
    assert pfdpp["status"] == "ok"
    assert pfdpp["losses.b"] == pytest.approx(0.2, rel=0.005)
    assert 0 < pfdpp["gap"] < 0.1


@pytest.mark.slow
def test_a_toy_constraint_can_make_a_target_infeasible():
    """At p = 0.8 there are 4 deliveries for each loss, so 0.25 losses allow only 1 delivery."""
    users = aoi(0.9), deadline(3, 2, 0.8, losses=0.25)
    system_config = config(4, 3, *users, policies=["pfdpp"], slots=400)
    with pytest.warns(aoi_jax.SweepWarning, match=r"feasible target is 1\. .*budget kept"):
        assert aoi_jax.run(system_config)["status"].item() == "infeasible"


def test_a_policy_that_would_overlook_a_part_is_refused():
    with pytest.raises(aoi_jax.InputError, match=r"whittle does not take account.*pfdpp"):
        aoi_jax.run(ALL_TOYS | {"policies": ["whittle"]})
