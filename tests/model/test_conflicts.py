"""`conflicts`: who is picked, the optimum and the bound, against plain Python and an LP."""

import jax
import numpy as np
import pytest

import aoi_jax
from aoi_jax.model.selection import LOWEST_PRIORITY, select_best
from aoi_jax.solvers.bound.closed_form import aoi_lower_bound
from tests.checks import assert_bounded, assert_same_results
from tests.model_oracle import Oracle
from tests.systems import aoi, assert_agrees, config, deadline, run_and_warnings, slow, system_of

LINE = config(
    1,
    8,
    *(aoi(0.9), aoi(0.6, weight=3), aoi(0.7), aoi(0.8)),
    transmissions="all",
    conflicts=[["a", "b"], ["b", "c"], ["c", "d"]],
)


def ring(users, max_age=5, p=1, **keys):
    conflicts = [[f"s{user}", f"s{user % users + 1}"] for user in range(1, users + 1)]
    system = {"max_age": max_age, "users": {"s": aoi(p, count=users)}, "transmissions": "all"}
    return system | {"conflicts": conflicts} | keys


def greedy_set(priorities, ready, conflicts, most):
    picked = []
    for user in sorted(np.flatnonzero(ready), key=lambda user: -priorities[user]):
        if len(picked) < most and not any(
            user in each and {*each} & {*picked} for each in conflicts
        ):
            picked.append(user)
    return sorted(picked)


@pytest.mark.parametrize("seed", range(4))
def test_users_are_taken_greedily(seed):
    rng = np.random.default_rng(seed)
    users, most = 12, [12, 2, 3, 12][seed]
    conflicts = [rng.choice(users, rng.integers(2, 5), replace=False).tolist() for _ in range(9)]
    names = [[f"s{user + 1}" for user in each] for each in conflicts]
    shape = system_of(ring(users, conflicts=names, transmissions=most)).shape
    ready = rng.random((300, users)) < 0.8
    priorities = np.where(ready, rng.integers(-2, 4, ready.shape), LOWEST_PRIORITY).astype("f4")
    picked = jax.jit(jax.vmap(lambda *slot: select_best(shape, *slot)))(ready, priorities)
    for mask, *slot in zip(np.asarray(picked), priorities, ready, strict=True):
        assert np.flatnonzero(mask).tolist() == greedy_set(*slot, conflicts, most)


def test_near_ties_in_a_circle_still_give_a_sender():
    priorities = np.float32([1, 1 + 8e-7, 1 + 16e-7])
    picked = select_best(
        system_of(ring(3)).shape, jax.numpy.ones(3, bool), jax.numpy.array(priorities)
    )
    assert picked.sum() == 1


@pytest.mark.parametrize(
    ("system", "optimum", "relaxed"), [slow(LINE, 3.284302, 3.070954), (ring(5), 1.8, 1.5)]
)
def test_the_reference_values(system, optimum, relaxed):
    assert_bounded(aoi_jax.optimum(system), optimum, 1e-6)
    assert aoi_lower_bound(system_of(system))[0] == pytest.approx(relaxed, abs=1e-5)


def random_system(seed):
    """Return three users in a line. Odd seeds have user models, and even ones do not."""
    rng = np.random.default_rng(seed)
    p = rng.uniform(0.5, 1, 4).round(2).tolist()
    keys = [{"harq": [0.6, 0.9]}, {"period": 2}, {"size": 2}][seed // 2 % 3] if seed % 2 else {}
    users = aoi(p[0], 0.4, **keys), aoi(p[1], weight=2, budget=0.7), deadline(1, 0.6 * p[2], p[2])
    left, middle, right = rng.permutation(list("abc")).tolist()
    conflicts = [[left, middle], [middle, right]]
    return config(2, 4, *users, transmissions="all", conflicts=conflicts, slots=20_000, warmup=2000)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_bound_lies_between_the_relaxed_lp_and_the_optimum(seed):
    system = random_system(seed)
    bound, _ = aoi_lower_bound(system_of(system))
    assert Oracle(system).relaxed() - 1e-5 <= bound <= Oracle(system).optimum() + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_that_of_the_lp_and_no_policy_beats_it(seed):
    system = random_system(seed)
    optimum = Oracle(system).optimum()
    results = aoi_jax.run(system | {"optimum": True}, policies=["optimal", "lagrangian", "pfdpp"])
    assert results["aoi_optimal"].item() == pytest.approx(optimum, rel=2e-5)
    assert_agrees(results["aoi"].sel(policy="optimal"), optimum)
    assert (results["gap"] >= -3 * results["gap_ci95"]).all()
    assert results["status"].sel(policy="lagrangian") == "ok"


def test_targets_that_only_a_conflict_rules_out_are_infeasible():
    users = deadline(1, 0.6, 1), deadline(1, 0.6, 1), aoi(1)
    system = config(1, 3, *users, transmissions="all", policies=["psdpp"], slots=200)
    results, messages = run_and_warnings(system | {"conflicts": [["a", "b"]]})
    assert results["status"].item() == "infeasible"
    assert "83.33" in messages[0]


def test_one_list_of_all_users_is_one_transmission():
    keys = {"policies": ["psdpp"], "slots": 500, "replicas": 4}
    in_one_list = aoi_jax.run(ring(5, p=0.7, conflicts=[["s"]], **keys))
    one_at_a_time = aoi_jax.run(ring(5, p=0.7, conflicts=[], transmissions=1, **keys))
    assert_same_results(in_one_list, one_at_a_time)
    assert in_one_list["backend"].item() == "llvm"


def test_round_robin_starves_nobody():
    system = config(1, 9, aoi(1), aoi(1), aoi(1), transmissions="all", conflicts=[["a", "b"]])
    picked = aoi_jax.trace(system, "round_robin", slots=10)["picked"]
    assert picked.sum("time").values.tolist() == [5, 5, 10]


@pytest.mark.slow
def test_both_back_ends_agree_on_a_ring():
    system = ring(30, max_age=20, p=0.7, policies=["psdpp"], slots=500, transmissions=9)
    assert_same_results(aoi_jax.run(system), aoi_jax.run(system, backend="xla"))


def test_the_environment_passes_over_a_user_in_conflict():
    env = aoi_jax.make_env(LINE)
    env.reset(seed=0)
    *_, info = env.step([0, 1, 1, 1])
    assert info["picked"].tolist() == [False, True, False, True]


def test_conflicts_can_be_overridden_and_transmissions_swept():
    overrides = {"conflicts": [["a", "d"]], "transmissions": [2, "all"]}
    resolved = aoi_jax.load_config(LINE, overrides).to_dict()
    assert aoi_jax.load_config(resolved).to_dict() == resolved
    assert resolved["conflicts"] == (("a", "d"),)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"conflicts": [["a", "e"]]}, r"conflicts\[0\]\[1\]: there is no user 'e'. Use one of: a"),
        ({"conflicts": ["a", "b"]}, r"conflicts\[0\]: 'a' is not a list of users. Put each"),
        ({"conflicts": [["a", "a"]]}, "'a' is there twice"),
        ({"conflicts": [["a"]]}, "cannot conflict with itself"),
        ({"conflicts": 3}, "must be a list of lists"),
        ({"transmissions": "any"}, "Write a whole number, or all"),
        ({"policies": ["randomized"]}, "does not take account of 'conflicts'"),
        (
            ring(15, 2, policies=["optimal"], transmissions=3),
            r"would weigh [\d,]+ sets of users.*120 sets",
        ),
    ],
)
def test_bad_conflicts_are_refused(keys, message):
    with pytest.raises(aoi_jax.InputError, match=message):
        aoi_jax.run(LINE | keys)
