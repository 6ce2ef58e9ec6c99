"""The control variate has no bias, narrows the interval, and leaves that interval honest."""

import numpy as np
import pytest
import xarray as xr

import aoi_jax
from aoi_jax.report.confidence import half_width
from tests.model.test_user_models import BASES, BATTERY, POWERS
from tests.own_models import own
from tests.solvers.test_sparse_arms import fork
from tests.systems import THREE_STATE, aoi, config, deadline, paper, run_and_warnings, slow

pytestmark = pytest.mark.filterwarnings("ignore::aoi_jax.SweepWarning")

# No run gets this far, so it only turns the control variate on, without solving for any gap.
CONTROLLED = {"precision": 1e-12, "slots": 4000, "warmup": 400}
VIDEO = deadline({1: 0.4, 3: 0.6}, 1.1, 0.8, 0.5)
STEEP = config(1, 20, aoi(0.8, 0.4, cost={"exponential": 2}))


def variance_ratio(results):
    return (results["aoi_time_average"].var("replica") / results["aoi"].var("replica")).values


class Sleepy(aoi_jax.Policy):
    """Picks at random and often idles, so it meets states that no good policy does."""

    def step(self, system, seen, memory):
        by_kind = [
            (seen.coins[0] * 977 * (1 + np.arange(len(x)))) % 1 for x in (seen.age, seen.queue)
        ]
        return aoi_jax.Priorities(*by_kind).only(seen.coins[1] < 0.7, seen.coins[1] < 0.9), memory


@pytest.mark.parametrize("transmissions", [1, 2], ids=["optimum", "relaxation"])
@pytest.mark.parametrize(
    "settings",
    [
        config({2: 0.5, 3: 0.5}, 6, aoi(0.9, 0.6), aoi(0.7, weight=2, budget=0.8), VIDEO),
        *(slow(config(2, 5, user, aoi(0.7), aoi(0.5))) for user in BASES.values()),
        slow(config(1, 5, aoi(0.8, powers=POWERS, battery=BATTERY), aoi(0.7), aoi(0.5))),
        slow(config(1, 5, aoi(0.8, arrival=0.4, buffer="fifo"), aoi(0.7), aoi(0.5, aoi_limit=3))),
        slow(config(1, 5, aoi(0, channel=THREE_STATE), aoi(0.7, count=2), knowledge="current")),
        slow(config(3, 5, aoi(0.7, aoi_limit=3, count=2), VIDEO, minimize="drops")),
    ],
)
def test_the_control_has_the_mean_0(settings, transmissions):
    keys = {"policies": [Sleepy()], "replicas": 512, "transmissions": transmissions}
    results = aoi_jax.run(settings | CONTROLLED | keys)
    name = "objective" if "objective" in results else "aoi"
    control = (results[f"{name}_time_average"] - results[name]).values.ravel()
    assert control.any()
    assert abs(control.mean()) < 2 * half_width(control)
    assert results[name].var() < 1.02 * results[f"{name}_time_average"].var()


def test_it_takes_most_of_the_noise_out_of_the_papers_system():
    results = aoi_jax.run(paper(policies="psdpp", V=5, optimum=True, slots=40_000, warmup=4000))
    assert variance_ratio(results) > 30
    row = aoi_jax.summary(results).iloc[0]
    assert row["aoi_ci95"] < row["aoi_time_average_ci95"] / 5
    assert row["aoi_uncapped"] == pytest.approx(row["aoi"], rel=1e-3)


@pytest.mark.slow
def test_and_out_of_a_crowd():
    crowd = config(1, 200, aoi(0.85, 0.4, count=30, weight={"from": 1, "to": 3}), **CONTROLLED)
    assert (variance_ratio(aoi_jax.run(crowd, policies=["psdpp", "lagrangian"])) > 15).all()


def test_a_lone_user_with_a_steep_cost_gets_its_exact_value_by_default():
    results, messages = run_and_warnings(STEEP | {"policies": "greedy", "slots": 6000})
    np.testing.assert_allclose(results["aoi"], 105.16, rtol=1e-5)
    assert not any("So aoi may be far off" in message for message in messages)


@pytest.mark.parametrize(
    "settings",
    [
        config(1, 9, aoi(0.7, count=2), policies="greedy"),
        config(1, 9, aoi(0.7, count=3, cost="log"), policies="aloha", access="random"),
        slow(fork(0.5) | {"policies": "greedy", "optimum": True}),
        slow(config(1, 300, aoi(0.7, arrival=0.002, count=2), policies="greedy", **CONTROLLED)),
        slow(config(1, 4, aoi(0.7, 0.5), knowledge="ack", policies="greedy", **CONTROLLED)),
    ],
    ids=["not asked for", "collisions", "traps", "waits cut short", "beliefs"],
)
def test_where_it_is_not_used(settings, monkeypatch):
    monkeypatch.setattr("aoi_jax.solvers.bound.families._MAX_WORK_FOR_WAITS", 1)
    results = aoi_jax.run(settings | {"slots": 500})
    xr.testing.assert_equal(results["aoi"], results["aoi_time_average"])


@pytest.mark.slow
def test_an_own_model_on_both_back_ends():
    settings = own(system=CONTROLLED | {"replicas": 8, "policies": "greedy"})
    on_kernel, on_xla = (aoi_jax.run(settings, backend=backend) for backend in ("auto", "xla"))
    assert (on_kernel["aoi"] != on_kernel["aoi_time_average"]).all()
    np.testing.assert_allclose(on_kernel["aoi"], on_xla["aoi"], rtol=1e-6)


def round_robin_aoi(users, p):
    """Each user has a try in every n-th slot, and needs a geometric number of them."""
    return users * (2 - p) / (2 * p) + 0.5


TWO = config(1, 12, aoi(0.9, 0.6), aoi(0.6, weight=2))
WITH_TARGET = config(4, 8, aoi(0.9, 0.6), deadline(3, 2, 0.8, 0.5))
# Each has a policy, and its exact AoI unless that is the optimum.
EXACT = {
    "steep cost": (STEEP, "greedy", 105.16),
    "two steep costs": (
        config(1, 12, aoi(0.8, count=2, cost={"exponential": 1.5})),
        "greedy",
        None,
    ),
    "poor policy": (config(1, 80, aoi(0.6, count=2)), "round_robin", round_robin_aoi(2, 0.6)),
    "poor crowd": (config(1, 250, aoi(0.7, count=12)), "round_robin", round_robin_aoi(12, 0.7)),
    "good crowd": (config(1, 150, aoi(0.7, count=12)), "greedy", 13 / 2 / 0.7),
    "optimal": (TWO, "optimal", None),
    "target": (WITH_TARGET, "optimal", None),
}


@pytest.mark.slow
@pytest.mark.parametrize("is_stopped", [False, True], ids=["fixed", "stopped"])
@pytest.mark.parametrize("name", EXACT)
def test_the_interval_covers_the_truth(name, is_stopped):
    settings, policy, truth = EXACT[name]
    truth = truth or float(aoi_jax.optimum(settings)["aoi"])
    run = {"policies": policy, "warmup": "auto", "replicas": 16, "sweep": {"seed": [*range(200)]}}
    run |= {"precision": 0.002, "slots": 1e6} if is_stopped else {"precision": 1e-12, "slots": 4000}
    by_seed = aoi_jax.run(settings | run)["aoi"].values.reshape(200, -1)
    errors = abs(by_seed.mean(axis=1) - truth)
    coverage = np.mean(errors <= half_width(by_seed))
    assert 0.92 <= coverage <= 0.98 or errors.max() < 1e-5 * truth
