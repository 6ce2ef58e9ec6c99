"""A model and a channel from outside the package, in `tests/toys.py`, are simulated and solved."""

import pytest

import aoi_jax
from tests.systems import assert_agrees, config, deadline
from tests.toys import ALL_TOYS, FADING, Periodic

VIDEO = deadline(3, 2, 0.8, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system_config", "optimal_aoi"),
    [
        # In each frame the ages are 1, 2, 3 and 4.
        (config(4, 6, {"kind": Periodic}), 2.5),
        # This value comes from a separate linear program.
        (config(4, 8, FADING, VIDEO), 3.669196),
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
    assert_agrees(optimal["usage"].sel(constraint="energy.b"), 0.6)
    pfdpp = aoi_jax.summary(results).iloc[1]
    assert pfdpp["status"] == "ok"
    assert pfdpp["energy.b"] == pytest.approx(0.6, rel=0.005)
    assert 0 < pfdpp["gap"] < 0.1
