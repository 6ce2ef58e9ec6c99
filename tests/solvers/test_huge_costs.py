"""Models that forbid a state by a huge cost.

The linear programs cannot take such a cost either. But their value is affine in it once it is large
enough, so two moderate costs give the value for any larger one.
"""

import markovianbandit
import numpy as np
import pytest

import aoi_jax
from aoi_jax.solvers.bound.sparse import whittle_index
from aoi_jax.solvers.optimum.state_space import StateSpace
from tests.model_oracle import Oracle
from tests.solvers.test_models_against_oracle import bound_of, optimum_of, random_matrix
from tests.solvers.test_sparse_arms import ONLY_COST, arm_of
from tests.systems import aoi, config, run_and_warnings, slow

HUGE_COSTS = 1e9, 1e12, 1e25


def worn_machine(huge):
    """Repairing it as soon as it is worn keeps it from breaking, and costs 0.3 / 1.3 a slot."""
    idle = [[0.7, 0.3, 0], [0, 0.6, 0.4], [1, 0, 0]]
    repair = [[0, 1, 0], [1, 0, 0], [1, 0, 0]]
    actions = {"idle": {"next": idle}, "repair": {"next": repair}}
    return config(1, 2, {"kind": "chain", "cost": [0, 1, huge], "actions": actions})


def random_machine(rng, huge, has_other_costs=True):
    """Return a chain that enters its last state only by idling. It may start there."""
    idle = [[0.7, 0.3, 0, 0], random_matrix(rng, 4, 2)[1], [0, 0, 0.6, 0.4], [0.5, 0, 0, 0.5]]

    def safe_moves():
        return np.pad(np.vstack([random_matrix(rng, 3, 2), [1, 0, 0]]), ((0, 0), (0, 1))).tolist()

    return {
        "kind": "chain",
        "cost": [*(has_other_costs * rng.integers(0, 5, 3)).tolist(), huge],
        "start": int(rng.integers(4)),
        "channel": {"p": 0.8},
        "actions": {
            "idle": {"next": np.array(idle).tolist()},
            "send": {"next": safe_moves(), "next_if_delivered": safe_moves()},
        },
    }


def random_system(kind, seed, huge):
    rng = np.random.default_rng(seed)
    machine = random_machine(rng, huge, has_other_costs=kind != "no other cost")
    users = {
        "plain": (machine, aoi(0.7)),
        "no other cost": (machine, aoi(0.7)),
        "target": (machine, aoi(0.7, target=0.3)),
        "budget": (machine | {"budget": 0.15}, aoi(0.7)),
        "two machines": (machine, random_machine(rng, huge)),
    }
    return config(1, 6, *users[kind])


def extrapolated(value_at, huge):
    low, high = value_at(1e5), value_at(1e6)
    return np.where(np.abs(high - low) < 1e-3, low, low + (high - low) / 9e5 * (huge - 1e5))


def assert_as_the_linear_programs(kind, seed, huge):
    for solve, exact in ((optimum_of, Oracle.optimum), (bound_of, Oracle.relaxed)):

        def value_at(cost, exact=exact):
            return exact(Oracle(random_system(kind, seed, cost)), from_start=True)

        expected = extrapolated(value_at, huge)
        assert solve(random_system(kind, seed, huge)) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("huge", HUGE_COSTS)
def test_an_avoidable_state_changes_neither_the_optimum_nor_the_bound(huge):
    assert optimum_of(worn_machine(huge)) == pytest.approx(3 / 13, rel=1e-8)
    assert 3 / 13 - 1e-8 < bound_of(worn_machine(huge)) <= 3 / 13


@pytest.mark.slow
def test_the_same_without_direct_solves(monkeypatch):
    monkeypatch.setattr(StateSpace, "has_direct_solves", property(lambda space: False))
    assert optimum_of(worn_machine(2e12)) == pytest.approx(3 / 13, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("huge", HUGE_COSTS)
def test_the_policies_avoid_the_state(huge):
    keys = {"policies": ["optimal", "whittle_exact", "lagrangian"], "slots": 20_000, "replicas": 8}
    results, _ = run_and_warnings(worn_machine(huge) | keys | {"optimum": True})
    rows = aoi_jax.summary(results)
    assert (rows["status"] == "ok").all()
    np.testing.assert_allclose(rows["aoi"], 3 / 13, rtol=0.02)
    np.testing.assert_allclose(rows[["gap", "gap_at_most"]], 0, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["plain", "no other cost", "target", "budget", "two machines"])
def test_random_systems(kind):
    """In some of these, a constraint or the other machine makes the huge cost unavoidable."""
    for seed in range(4):
        for huge in (1e9, 1e12):
            assert_as_the_linear_programs(kind, seed, huge)


@pytest.mark.parametrize("seed", [0, 6, 13, *map(slow, range(1, 6))])
def test_whittle_indices_against_a_peer(seed):
    def machine(cost):
        return random_machine(np.random.default_rng(seed), cost)

    def peer_indices(cost):
        idle, send = machine(cost)["actions"].values()
        sending = 0.2 * np.array(send["next"]) + 0.8 * np.array(send["next_if_delivered"])
        rewards = -np.array(machine(cost)["cost"])
        bandit = markovianbandit.restless_bandit_from_P0P1_R0R1
        return bandit(np.array(idle["next"]), sending, rewards, rewards).whittle_indices()

    for huge in HUGE_COSTS:
        indices, _ = whittle_index.whittle_indices(arm_of(config(1, 2, machine(huge))), ONLY_COST)
        np.testing.assert_allclose(indices, extrapolated(peer_indices, huge), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_solve_that_fails_names_the_cost_and_a_value_that_works():
    with pytest.raises(aoi_jax.RunError, match=r"cause is a cost of 1e\+25 .* to 6e\+05 or less"):
        optimum_of(random_system("budget", 0, 1e25))
    assert_as_the_linear_programs("budget", 0, 6e5)


def forbidden_age(huge):
    """The first user must send at least every third slot, and has no other cost."""
    return config(1, 6, aoi(1, cost={"table": [0, 0, 0, huge]}), aoi(0.7))


@pytest.mark.slow
def test_a_forbidden_age_is_solved():
    expected = Oracle(forbidden_age(1e4)).optimum()
    assert optimum_of(forbidden_age(1e9)) == pytest.approx(expected, rel=1e-5)
    assert aoi_jax.optimum(forbidden_age(1e9))["policy_is_stationary"]
    assert bound_of(forbidden_age(1e9)) == pytest.approx(Oracle(forbidden_age(1e4)).relaxed(), 1e-5)
    assert optimum_of(forbidden_age(1e12)) == pytest.approx(expected, rel=1e-5)
