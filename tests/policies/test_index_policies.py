"""`lagrangian` and `whittle_exact`, against the optimum of a linear program."""

import pytest

import aoi_jax
from benchmarks.targets import feasible_system
from tests.model_oracle import Oracle
from tests.solvers.test_sparse_arms import NOT_INDEXABLE, VIDEO, base, chain, dense_chain
from tests.systems import aoi, assert_agrees, config, run_and_warnings, slow

LAGRANGIAN = {"policies": [{"name": "lagrangian", "V": "auto"}], "slots": 200_000, "replicas": 8}


def in_other_units(scale):
    """Return a sensor with two powers and a budget, with all energies multiplied by `scale`."""
    powers = [{"energy": scale, "success": 0.5}, {"energy": 3 * scale, "success": 0.9}]
    return base(powers=powers, budget=2.5 * scale)


@pytest.mark.parametrize(
    "settings",
    [
        base(system={"minimize": "energy", "budget": 3.6}, aoi_limit=3.5, budget=1),
        slow(base(VIDEO | {"target": 0}, {"minimize": "drops"}, aoi_limit=2.2)),
        slow(in_other_units(1e-3)),
        slow(in_other_units(1e3)),
        # One of the best policies at the relaxation's prices never starts an update.
        slow(config(1, 8, aoi(0.8, size=3, target=0.1), minimize="energy")),
    ],
)
def test_lagrangian_meets_every_constraint_near_the_optimum(settings):
    results = aoi_jax.run(settings | LAGRANGIAN)
    assert results["backend"] != "xla"
    row = aoi_jax.summary(results).iloc[0]
    assert row["status"] == "ok"
    assert row.get("objective", row["aoi"]) == pytest.approx(Oracle(settings).optimum(), rel=0.02)


@pytest.mark.slow
def test_lagrangian_meets_tight_constraints_that_one_slot_says_little_about():
    """The budget is 2% above the least energy that meets the limit and the target."""
    sensor = aoi(0.88, 0.7, battery={"capacity": 2, "harvest": 0.4}, aoi_limit=2.751)
    settings = config(2, 6, sensor, aoi(0.7, size=2, weight=5, target=0.3))
    budget = 1.02 * Oracle(settings | {"minimize": "energy"}).optimum()
    assert aoi_jax.run(settings | LAGRANGIAN | {"budget": budget, "slots": 5e5})["status"] == "ok"


@pytest.mark.slow
def test_deadline_users_do_not_all_wait_for_the_end_of_the_frame():
    assert aoi_jax.run(feasible_system(46) | {"budget": 1000, "replicas": 8})["status"] == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lagrangian", "whittle_exact"])
def test_a_lone_user_is_served_optimally_even_where_that_means_idling(policy):
    settings = config(1, 30, aoi(1, battery={"capacity": 1, "harvest": 0.2}))
    results = aoi_jax.run(settings | {"policies": policy, "slots": 50_000, "replicas": 16})
    assert_agrees(results["aoi"], Oracle(settings).optimum())


@pytest.mark.slow
def test_a_warning_names_a_chain_that_is_not_indexable():
    users = (chain(*(part.tolist() for part in dense_chain(seed))) for seed in (1, NOT_INDEXABLE))
    _, messages = run_and_warnings(config(1, 2, *users, policies="whittle_exact", slots=100))
    (warning,) = (message for message in messages if "indexable" in message)
    assert warning.startswith("whittle_exact: the arm of b is not indexable")


@pytest.mark.parametrize(
    ("policy", "keys", "words"),
    [
        ("whittle_exact", {"harq": [0.5, 0.9]}, "several ways to send.*lagrangian"),
        slow("whittle_exact", {"battery": {"capacity": 999, "harvest": 0.5}}, "300,000 states"),
        slow("lagrangian", {"size": 3}, "MDP of a alone has 270,900 states"),
    ],
)
def test_a_refusal_comes_before_any_work(policy, keys, words, monkeypatch):
    monkeypatch.delattr("aoi_jax.sweep.runner.compute_missing")
    with pytest.raises(aoi_jax.InputError, match=words):
        aoi_jax.run(config(1, 300, aoi(0.5, **keys), policies=policy))
