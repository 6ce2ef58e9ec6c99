import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import aoi_jax
from aoi_jax import policies
from aoi_jax.policies.whittle import whittle_index
from tests.systems import (
    EVERY_POLICY,
    RANDOM_TRAFFIC,
    TINY,
    aoi,
    assert_agrees,
    config,
    deadline,
    paper,
    slow,
    small,
)

AOI_ONLY = config(1, 6, aoi(0.9), aoi(0.6, 0.3))
SLOW_TO_COMPILE = "learned", "lookahead", "optimal"
CASES = [slow(own) if own["name"] in SLOW_TO_COMPILE else own for own in EVERY_POLICY]


@pytest.mark.parametrize("policy", CASES, ids=policies.built_in_names())
@pytest.mark.parametrize(
    "system",
    [RANDOM_TRAFFIC, *(pytest.param(one, marks=pytest.mark.slow) for one in (TINY[2], AOI_ONLY))],
    ids=["mixed", "deadline", "aoi"],
)
def test_the_contract_of_every_policy(policy, system):
    given = system | {"policies": [policy], "V": 2, "slots": 40_000, "replicas": 16}
    results = aoi_jax.run(given | {"optimum": True})
    shares = results["schedule_share"].sum("user")
    if results.sizes["aoi_user"]:
        np.testing.assert_allclose(shares, 1)  # no slot idles
        np.testing.assert_allclose(results["age_histogram"].sum("age"), 1)
        error = results["aoi"].std() / results["aoi"].mean() / 4
        assert results["gap"].item() > -4 * error  # none beats the optimum
    else:
        np.testing.assert_allclose(shares, 1)  # four packets outlast three slots
    if policy["name"] not in ("round_robin", "randomized", "optimal"):  # these have no feedback
        assert results["status"].item() == "ok"


def assert_rows_are_told_apart(policy):
    """Points whose keys collide get the last one's row, so the order of an axis would show."""
    runs = [
        aoi_jax.run(small(policies=[policy], sweep={"zip": {"V": V, "discount": discount}}))
        for V, discount in (([0, 1, 100], [0.1, 0.5, 1]), ([100, 1, 0], [1, 0.5, 0.1]))
    ]
    xr.testing.assert_equal(runs[0], runs[1].sortby("V"))
    return runs[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(policies.built_in_names()) - {"learned"}))
def test_a_policy_ignores_only_what_it_says(name):
    assert_rows_are_told_apart(name)


NEW_FILE = """
from aoi_jax import Policy, Priorities
from aoi_jax.policies.base.planner import Planner

class Newcomer({base}):
    {declaration}
    def step(self, system, seen, memory):
        return Priorities(system.V * seen.age, seen.backlog), memory
"""


@pytest.fixture
def new_file(tmp_path, monkeypatch):
    def write(base, declaration=""):
        (tmp_path / "newcomer.py").write_text(NEW_FILE.format(base=base, declaration=declaration))
        monkeypatch.setattr(policies, "__path__", [*policies.__path__, str(tmp_path)])
        return "newcomer"

    yield write
    sys.modules.pop("aoi_jax.policies.newcomer")


@pytest.mark.slow
@pytest.mark.parametrize("base", ["Policy", "Planner"])
def test_a_new_policy_file_gets_a_row_for_each_v(new_file, base):
    assert len(np.unique(assert_rows_are_told_apart(new_file(base))["aoi"].mean("replica"))) == 3


def test_a_false_declaration_is_caught(new_file):
    with pytest.raises(AssertionError):
        assert_rows_are_told_apart(new_file("Planner", 'ignores = ("V", "discount")'))


@pytest.mark.slow
@pytest.mark.parametrize("policy", EVERY_POLICY, ids=policies.built_in_names())
def test_no_packet_is_sent_twice(policy):
    """Every try succeeds, and each frame has slots to spare, so a second try would be counted."""
    users = deadline(1, 1, 1.0), deadline({0: 0.5, 2: 0.5}, 1, 1.0)
    policy = policy | {"steps": 1} if "steps" in policy else policy
    results = aoi_jax.run(config(5, 1, *users, policies=[policy], slots=500, replicas=2))
    np.testing.assert_array_equal(results["drop_rate"], 0)
    tries = results["schedule_share"].sum("slot").values.ravel()
    np.testing.assert_allclose(tries, results["throughput"].mean("replica").values.ravel())
    assert tries[0] == pytest.approx(1)


@pytest.mark.slow
def test_baselines_against_closed_forms():
    p, w = np.array([0.9, 0.5, 0.7]), np.array([1, 2, 0.5])
    settings = {
        "policies": ["debt_first", "randomized", "round_robin", "max_weight", "whittle"],
        "slots": 100_000,
    }
    plain = aoi_jax.run(config(1, 200, *map(aoi, p), **settings))["aoi"]
    m, v = (1 / p).sum(), ((1 - p) / p**2).sum()
    assert_agrees(plain.sel(policy="debt_first"), (m + v / m + 1) / 2)
    assert_agrees(
        plain.sel(policy="round_robin"), np.mean(3 * (2 - p) / (2 * p) + 0.5), 1e-4
    )  # the start is forgotten slowly
    weighted = aoi_jax.run(
        config(
            1, 200, *(aoi(one, weight=weight) for one, weight in zip(p, w, strict=True)), **settings
        )
    )["aoi"]
    S = np.sqrt(w / p).sum()
    assert_agrees(weighted.sel(policy="randomized"), S**2 / 3)
    for index_policy in ("max_weight", "whittle"):
        assert (
            S**2 / 6 + w.sum() / 6
            < weighted.sel(policy=index_policy).mean()
            < weighted.sel(policy="debt_first").mean()
        )


def test_the_whittle_index():
    np.testing.assert_allclose(
        whittle_index(jnp.ones(3), jnp.full(3, 0.5), jnp.array([1, 2, 5])), [1, 2.5, 10]
    )


@pytest.mark.parametrize(
    ("policy", "index"),
    [
        ("psdpp", lambda h: 0.5 * min(h, 8)),
        ("max_weight", lambda h: 0.5 * h * (h + 2)),
        ("whittle", lambda h: 0.5 * h * (h + 3) / 2),
    ],
)
def test_an_index_is_set_against_z_p(policy, index):
    picks = aoi_jax.action_table(
        config(2, 9, aoi(0.5, weight=3), deadline(2, 1, 0.75)), policy, V=2, Z=20
    )
    expected = ["a" if 2 * 3 * index(age) > 20 * 0.75 else "b" for age in range(1, 10)]
    assert picks.sel({"slot": 0, "queue.b": 2}).values.tolist() == expected


def test_randomized_just_meets_its_targets():
    results = aoi_jax.run(TINY[1] | {"policies": ["randomized"], "slots": 90_000})
    assert_agrees(results["throughput"].sel(deadline_user="b"), 0.8)
    assert_agrees(results["throughput"].sel(deadline_user="d"), 0.4)


def test_debt_first_takes_no_more_than_its_target():
    assert aoi_jax.run(small(policies=["debt_first"], slots=40_000))[
        "throughput"
    ].mean() == pytest.approx(1.5, abs=2e-3)


class MyPsDPP(aoi_jax.Policy):
    eagerness: float = 1.0

    def step(self, system, seen, memory):
        saved = (
            system.V * system.weight * seen.aoi_success * jnp.minimum(seen.age, system.max_age - 1)
        )
        return (
            aoi_jax.Priorities(saved, self.eagerness * seen.backlog * seen.deadline_success),
            memory,
        )


class Alternate(aoi_jax.Policy):
    """Remembers across slots, and starts each frame with the AoI user."""

    def init(self, system):
        return jnp.int32(0)

    def start_frame(self, system, seen, memory):
        return 0 * memory.astype(jnp.int64)  # wider than `init` gave

    def step(self, system, seen, memory):
        return aoi_jax.Priorities(aoi=0.5, deadline=memory % 2), memory + 1


class Broken(aoi_jax.Policy):
    def step(self, system, seen, memory):
        return aoi_jax.Priorities(aoi=jnp.nan, deadline=jnp.inf), memory


def test_a_users_own_policy():
    results = aoi_jax.run(
        small(sweep={"V": [1, 3]}),
        policies=[MyPsDPP(), "psdpp", {"name": MyPsDPP(2.0), "label": "keen"}],
    )
    xr.testing.assert_equal(
        results.sel(policy="MyPsDPP", drop=True), results.sel(policy="psdpp", drop=True)
    )
    assert (results["backlog"].sel(policy="keen") < results["backlog"].sel(policy="psdpp")).all()


def test_a_policy_with_memory():
    shares = aoi_jax.run(small(), policies=[Alternate()])["schedule_share"].sel(user="a")
    assert shares.values.ravel().tolist() == [1, 0, 1, 0]


def test_no_priority_can_pick_an_empty_queue_or_idle():
    results = aoi_jax.run(small(), policies=[Broken(), "psdpp"]).sel(policy="Broken")
    at_v_0 = aoi_jax.run(small(V=0)).sel(policy="psdpp")
    np.testing.assert_array_equal(results["schedule_share"], at_v_0["schedule_share"])


def test_the_action_table_is_the_frame_policy_and_can_be_saved(tmp_path):
    table = aoi_jax.action_table(paper(), Z=33)
    solved = aoi_jax.solve_frame(paper(), Z=33)["pick"]
    reachable = table["queue.video"] >= 15 - table["slot"]
    xr.testing.assert_equal(table, solved.where(reachable, "(unreachable)"))
    table.to_netcdf(tmp_path / "table.nc")
    table.to_dataframe().to_csv(tmp_path / "table.csv")
    assert (xr.load_dataarray(tmp_path / "table.nc") == table).all()
    assert pd.read_csv(tmp_path / "table.csv")["pick"].tolist() == table.values.ravel().tolist()


def test_the_action_table_with_several_deadline_users():
    Z = {"b": 3.0, "d": 8.0}
    table, solved = (
        aoi_jax.action_table(TINY[1], Z=Z, V=1),
        aoi_jax.solve_frame(TINY[1], Z=Z, V=1)["pick"],
    )
    assert ((table == solved) | (table == "(unreachable)")).all()
    assert set(table.sel({"slot": 0, "queue.b": 2, "queue.d": 1}).values.ravel()) == set("abcd")
