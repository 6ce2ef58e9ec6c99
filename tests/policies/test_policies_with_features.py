"""Policies on the wider model: which take what, their forms there, and what a user's own sees."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import aoi_jax
from aoi_jax import policies
from tests.systems import ALL_AT_ONCE, THREE_STATE, aoi, assert_agrees, config, deadline, system_of

BUILT_IN_FEATURES = {
    "Arrivals, `latest`": ({"arrival": 0.5}, {}),
    "Arrivals, `none`": ({"arrival": 0.5, "buffer": "none"}, {}),
    "`cost`": ({"cost": "log"}, {}),
    "`target`, `budget`": ({"target": 0.1, "budget": 0.5}, {}),
    "`transmissions`": ({}, {"transmissions": 2}),
    "`knowledge`": ({}, {"knowledge": "current"}),
    "Markov channels": ({"channel": THREE_STATE}, {}),
}


def test_the_table_of_which_policy_takes_what():
    page = (Path(__file__).parents[2] / "docs/policies.md").read_text()
    head, _, *rows = re.search(r"\| Policy \| Arrivals.*?\n\n", page, re.S)[0].strip().splitlines()
    assert head.strip("| ").split(" | ")[1:] == list(BUILT_IN_FEATURES)
    claimed = {}
    for names, *cells in (row.strip("| ").split(" | ") for row in rows):
        claimed |= {key: [own != "No" for own in cells] for key in re.findall(r"`(\w+)`", names)}
    shapes = [
        system_of(config(1, 3, aoi(0.5) | own, aoi(0.9), **more)).shape
        for own, more in BUILT_IN_FEATURES.values()
    ]
    built = {name: policies.built_in_policy(name, {}) for name in policies.built_in_names()}
    assert claimed == {
        name: [not own.unsupported_feature(shape) for shape in shapes]
        for name, own in built.items()
    }


def test_a_refusal_lists_the_policies_that_apply(compilations):
    given = config(1, 3, aoi(0.5, cost="log"), policies=["psdpp", "max_weight"])
    with pytest.raises(
        aoi_jax.InputError, match=r"policies\[1\]: max_weight .* 'cost'.*: greedy, l"
    ):
        aoi_jax.run(given)
    assert not compilations


@pytest.mark.parametrize(
    ("user", "expected"),
    [
        (aoi(0.5, arrival=0.3), 1 / 0.5 + 1 / 0.3 - 1),
        (aoi(0.5, arrival=0.5, buffer="none"), 4),
        (aoi(0.6, cost={"power": 2}), (2 - 0.6) / 0.6**2),
        (aoi(0.6, cost={"above": 3}), 0.4**3),
    ],
)
def test_one_user_who_sends_whenever_it_can(user, expected):
    """The cap is low, so this is also a test of the cost beyond it."""
    results = aoi_jax.run(config(1, 4, user, policies=["greedy"], slots=20_000))
    if "arrival" not in user or "buffer" in user:
        assert_agrees(results["aoi_uncapped"], expected)
    else:
        assert_agrees(
            aoi_jax.run(config(1, 80, user, policies=["greedy"], slots=20_000))["aoi"], expected
        )


def index_in(given, age, seen=0):
    return float(
        policies.built_in_policy("whittle", {}).prepare(system_of(given)).index[0, seen, age - 1]
    )


@pytest.mark.parametrize("age", [1, 2, 7])
def test_whittles_closed_forms(age):
    hsu = age**2 / 2 - age / 2 + age / 0.4
    assert index_in(config(1, 9, aoi(1, arrival=0.4, buffer="none")), age) == pytest.approx(hsu)
    assert index_in(config(1, 9, aoi(0.4), knowledge="current"), age, seen=1) == pytest.approx(hsu)
    ahead = sum((age + k) ** 2 * 0.4 ** (k - 1) for k in range(1, 200))
    tripathi = 0.6**2 * age * ahead - 0.6 * sum(j**2 for j in range(1, age + 1))
    assert index_in(config(1, 99, aoi(0.6, cost={"power": 2})), age) == pytest.approx(tripathi)


@pytest.mark.slow
def test_several_transmissions_against_closed_forms():
    names = ["round_robin", "greedy", "psdpp", "max_weight", "whittle", "debt_first"]
    turns = aoi_jax.run(
        config(1, 9, aoi(1, count=12), transmissions=3, slots=99, warmup=9), policies=names
    )
    np.testing.assert_allclose(turns["aoi"], (12 / 3 + 1) / 2)
    p, weight = np.array([0.3, 0.6, 0.9, 0.8]), np.array([40, 1, 2, 1])
    users = aoi(p.tolist(), count=4, weight=weight.tolist())
    drawn = aoi_jax.run(
        config(1, 200, users, transmissions=2, slots=50_000), policies=["randomized"]
    )
    wish = np.sqrt(weight / p)[1:]
    assert_agrees(drawn["aoi"], np.mean(weight / (p * np.append(1, wish / wish.sum()))))


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy", ["greedy", "round_robin", "debt_first", "randomized", "whittle", "max_weight"]
)
def test_a_budget_is_kept_and_a_target_met(policy):
    given = config(2, 30, aoi(0.8, budget=0.3, weight=9), aoi(0.5, target=0.2), aoi(0.9), V=0.02)
    row = aoi_jax.summary(aoi_jax.run(given | {"slots": 40_000}, policies=[policy])).iloc[0]
    assert row["attempts.a"] == pytest.approx(0.3, abs=0.002 + 2 * row["attempts_ci95.a"])
    assert row["throughput.b"] > 0.2 - 0.001 - 2 * row["throughput_ci95.b"]


@pytest.mark.parametrize("policy", ["greedy", "round_robin", "max_weight"])
def test_no_slot_goes_to_a_user_who_is_seen_to_be_off_or_has_no_update(policy):
    given = config(1, 3, aoi(0.5, arrival=0.5), aoi(0.5), knowledge="current")
    picks = aoi_jax.action_table(given, policy).sel({"age.a": 3, "age.b": 1, "channel.b": "good"})
    assert picks.sel({"update.a": 1}).values.ravel().tolist() == ["b", "a"]
    assert set(picks.sel({"update.a": 0}).values.ravel()) == {"b"}


def test_greedy_takes_the_largest_cost():
    given = config(1, 6, aoi(0.1, cost={"power": 2}), aoi(0.9, weight=5))
    picks = aoi_jax.action_table(given, "greedy").sel({"slot": 0, "age.b": 2})
    assert "".join(picks.values) == "bbbaaa"


def test_a_tie_with_idling_spares_the_budget():
    for age in range(1, 9):
        given = config(1, 9, aoi(0.7, budget=0.5, weight=1.1))
        picks = aoi_jax.action_table(given, "psdpp", V=0.3, Z=0.3 * 1.1 * 0.7 * age)
        assert picks.values.ravel().tolist().count("(idle)") == age + (age == 8)


class OwnPsDPP(aoi_jax.Policy):
    """psDPP again, from the documented fields."""

    def step(self, system, seen, memory):
        later = jnp.minimum(seen.age + 1, system.max_age)
        saved = system.V * system.weight * (system.cost(later) - system.cost(seen.waited + 1))
        success = system.aoi_links.success[jnp.arange(len(later)), seen.aoi_state]
        aoi = seen.has_update * success * (saved + seen.aoi_backlog) - seen.aoi_overspent
        return aoi_jax.Priorities(
            aoi, seen.backlog * seen.deadline_success - seen.deadline_overspent
        ), memory


@pytest.mark.slow
def test_a_users_own_policy_sees_every_feature(tmp_path):
    change = {"users.b.buffer": "latest", "users.c.budget": 1.9, "slots": 3000, "replicas": 2}
    given = aoi_jax.load_config(ALL_AT_ONCE, change | {"V": np.pi})  # so that no priorities tie
    results = aoi_jax.run(given, policies=[OwnPsDPP(), "psdpp"], out=tmp_path)
    xr.testing.assert_equal(*(results.isel(policy=number, drop=True) for number in (0, 1)))
    assert aoi_jax.load_results(tmp_path).equals(results)
    assert {"attempts.a", "attempts.c", "throughput.b"} <= set(aoi_jax.summary(results))


def test_what_a_system_tells_of_its_features():
    system = system_of(
        ALL_AT_ONCE | {"users": ALL_AT_ONCE["users"] | {"d": deadline(1, 0.1, 0.9, 0.2, budget=2)}}
    )
    assert (system.transmissions, system.knowledge) == (2, "current")
    assert (system.arrival.tolist(), system.buffered.tolist()) == ([1, 0.5], [False, False])
    assert (system.aoi_target.tolist(), system.aoi_budget.tolist()) == ([0, 0.8], [1.2, np.inf])
    assert system.deadline_budget.tolist() == [np.inf, 2]
    np.testing.assert_allclose(system.deadline_channels, [[0.8, 0.9], [0.8, 0.2]])
    np.testing.assert_allclose(system.aoi_links.transition[0], THREE_STATE["transition"])
    np.testing.assert_allclose(system.aoi_links.stationary, [[2 / 7, 3 / 7, 2 / 7], [0.3, 0.7, 0]])
