"""The optimum with arrivals, costs, budgets, transmissions, knowledge and Markov channels."""

import numpy as np
import pytest

import aoi_jax
from aoi_jax.solvers.feasibility import verdict
from aoi_jax.solvers.optimum import best_response
from aoi_jax.solvers.optimum.constrained import solutions
from tests.brute_force import Model
from tests.checks import assert_bounded
from tests.systems import (
    ALL_AT_ONCE,
    THREE_STATE,
    aoi,
    assert_agrees,
    config,
    deadline,
    random_features,
    slow,
    system_of,
)


def base(sensor=(), video=(), *other_users, **keys):
    """Return a small system with one user of each kind, each with any further keys."""
    users = aoi(0.9, 0.6) | dict(sensor), deadline(3, 2, 0.8, 0.5) | dict(video)
    return config(4, 8, *users, *other_users, **keys)


def two_costs(max_age, linear_p, square_p):
    return config(1, max_age, aoi(linear_p, weight=13), aoi(square_p, cost={"power": 2}))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (base({"arrival": 0.4}), 3.123804),
        slow(base({"arrival": 0.4, "buffer": "none"}), 3.192944),
        (base({"cost": {"power": 2}}), 7.860093),
        slow(base({"cost": "log"}), 0.748562),
        slow(base({"cost": {"above": 3}}), 0.183626),
        slow(base({"budget": 0.8}), 3.384173),
        slow(base({}, {"budget": 2.6}), 2.548687),
        slow(base(knowledge="current"), 1.861848),
        slow(base({"channel": THREE_STATE}), 3.669196),
        slow(base({"channel": THREE_STATE}, knowledge="current"), 2.926273),
        slow(base({}, {}, aoi(0.5, weight=2), transmissions=2), 3.079835),
        slow(config(1, 40, aoi(0.7, budget=0.4)), 2.388571),
        slow(config(1, 60, aoi(0.5, arrival=0.3)), 1 / 0.5 + 1 / 0.3 - 1),
        slow(config(1, 80, aoi(0.5, arrival=0.5, buffer="none")), 4),
        slow(two_costs(20, 1, 1), 11),
        slow(two_costs(40, 0.9, 0.5), 18.12529),
        slow(config(1, 5, aoi(1, count=4), transmissions=2), 1.5),
        slow(config(1, 20, aoi(0.9, weight=4), aoi(0.5, target=0.3)), 5.342860),
        slow(ALL_AT_ONCE, 6.616426),
        slow(config(1, 9, aoi(1, count=2, cost={"above": 2})), 0),
        slow(config(1, 40, aoi(0.8, cost={"exponential": 1.5})), 0.8 * 1.5 / (1 - 0.2 * 1.5)),
    ],
)
def test_reference_optima(settings, expected):
    optimum = aoi_jax.optimum(settings)["aoi"].item()
    assert optimum == pytest.approx(expected, rel=1.5e-6, abs=1e-6)


def test_a_budget_can_make_a_target_infeasible():
    with pytest.raises(aoi_jax.InputError, match="infeasible"):
        aoi_jax.optimum(base({}, {"budget": 2.4}))


SEEDS = range(12)
INFEASIBLE_SEEDS = {11}


def test_enough_random_systems_are_feasible():
    """Only these reach the main checks below, where each seed confirms whether it is feasible."""
    assert len(set(SEEDS) - INFEASIBLE_SEEDS) >= 11


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_random_combinations_of_features(seed):
    settings = random_features(seed)
    model = Model(settings)
    policies = ["optimal", "psdpp", ["pfdpp", "lookahead", "round_robin", "greedy"][seed % 4]]
    run = {"V": 3, "slots": 30_000, "warmup": 2000, "replicas": 16, "optimum": True}
    results = aoi_jax.run(settings | run, policies=policies)
    expected = model.optimal_aoi()
    if seed in INFEASIBLE_SEEDS:
        assert expected is None
        headroom = verdict.headroom(system_of(settings), precise=True)
        assert headroom == pytest.approx([model.headroom()] * 2, rel=1e-6)
        assert (results["status"] == "infeasible").all()
        return
    assert_bounded(aoi_jax.optimum(settings), expected, 1e-6)
    assert results["aoi_lower_bound"] <= expected + 1e-7
    # The control variate may leave no noise, but only the tolerance of the solve.
    assert_agrees(results["aoi"].sel(policy="optimal"), expected, 1e-8 * expected)
    assert (results["status"].sel(policy="psdpp") == "ok").all()
    # No policy beats the optimum, among the rows that meet their targets and have settled.
    counted = (results["status"] == "ok") & (results["settled"] != 0)
    assert (results["gap"] > -2 * results["gap_ci95"] - 1e-6)[counted].all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 5])
def test_direct_solves_take_every_feature(seed, monkeypatch):
    """Value iteration is cut short, so that policy iteration has to finish each solve."""
    monkeypatch.setattr(best_response, "max_iterations", lambda space, slow: np.int64(2))
    solutions.clear()
    settings = random_features(seed)
    assert_bounded(aoi_jax.optimum(settings), Model(settings).optimal_aoi(), 1e-6)


@pytest.mark.slow
def test_the_optimum_names_its_sets_and_prices():
    best = aoi_jax.optimum(ALL_AT_ONCE)
    assert best["constraint"].values.tolist() == ["throughput.b", "attempts.a"]
    sets_with_a = [name for name in best["set"].values if "a" in name.split("+")]
    np.testing.assert_allclose(
        best["policy"].sel(user="a"),
        best["policy_by_set"].sel(set=sets_with_a).sum("set", min_count=1),
    )
    with_larger_budget = aoi_jax.optimum(
        aoi_jax.load_config(ALL_AT_ONCE, {"users.a.budget": 1.2001})
    )
    price = best["usage_price"].sel(constraint="attempts.a").item()
    assert (best["aoi"] - with_larger_budget["aoi"]).item() == pytest.approx(1e-4 * price, rel=0.02)


@pytest.mark.slow
def test_the_frontier_of_an_aoi_users_target():
    settings = config(1, 6, aoi(0.9, weight=4), aoi(0.5, target=0.3, budget=0.8))
    curve = aoi_jax.frontier(settings, points=4)
    targets = curve["bound"].sel(constraint="throughput.b").values
    assert targets[-1] == pytest.approx(0.5 * 0.8)
    settings["users"]["b"]["target"] = targets[2]
    assert curve["aoi"][2] == pytest.approx(Model(settings).optimal_aoi(), rel=1e-6)


@pytest.mark.parametrize(
    ("users", "keys", "factor"),
    [
        (aoi(0.5, count=40, target=0.03), {"transmissions": 2}, 2 / (40 * 0.03 / 0.5)),
        (aoi(0.5, count=40, target=0.004, budget=0.006), {}, 0.75),
    ],
)
def test_a_large_system_is_proved_infeasible(users, keys, factor):
    headroom = verdict.headroom(system_of(config(1, 50, users, **keys)))
    assert headroom.upper == pytest.approx(factor)


@pytest.mark.slow
def test_a_steep_cost_does_not_round_away_the_best_action_at_young_ages():
    """The cost at the cap is 1e18, but the two users differ by only a few units at young ages."""
    steep = {"exponential": 2}
    settings = config(1, 60, aoi(0.9, cost=steep), aoi(0.9, cost=steep))
    actions = aoi_jax.solve_frame(settings, V=1)["pick"].sel({"slot": 0, "age.a": 2})
    assert actions.sel({"age.b": [1, 2, 3]}).values.tolist() == ["a", "a", "b"]
