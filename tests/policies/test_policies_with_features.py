"""Policies beyond the basic model: the features that each supports, and how it treats them."""

import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import aoi_jax
from aoi_jax import policies
from tests.systems import (
    ALL_AT_ONCE,
    SCHEDULER_NAMES,
    THREE_STATE,
    aoi,
    assert_agrees,
    config,
    deadline,
    system_of,
)

# For some words of the table in docs/policies.md: the keys of a user, and those of the system, that
# turn that feature on.
FEATURES = {
    "`cost`": ({"cost": "log"}, {}),
    "`tracks`": ({"tracks": {"states": 2, "stay": 0.8}}, {}),
    "`knowledge: current`": ({}, {"knowledge": "current"}),
    "`conflicts`": ({}, {"conflicts": [["a", "b"]]}),
    "`aoi_limit`": ({"aoi_limit": 2}, {}),
    "`arrival`": ({"arrival": 0.5}, {}),
    "`period`": ({"period": 2}, {}),
    "`battery`": ({"battery": {"capacity": 2, "harvest": 0.5}}, {}),
    "`transmissions`": ({}, {"transmissions": 2}),
    "Markov channels": ({"channel": THREE_STATE}, {}),
    "Traces": ({"channel": {"trace": [1, 0, 0]}}, {}),
}


def test_the_docs_say_which_features_each_policy_supports():
    page = (Path(__file__).parents[2] / "docs/policies.md").read_text()
    rows = re.search(r"\| Policy \| Does not take.*?\n\n", page, re.S)[0].strip().splitlines()[2:]
    not_taken = {}
    for _, names, cell, *_ in (row.split("|") for row in rows):
        inherited = not_taken["max_weight"] if "What `max_weight` does not" in cell else ""
        not_taken |= dict.fromkeys(re.findall(r"`(\w+)`", names), cell + inherited)
    assert set(not_taken) == set(SCHEDULER_NAMES)

    for words, (user_keys, system_keys) in FEATURES.items():
        shape = system_of(config(1, 3, aoi(0.5) | user_keys, aoi(0.9), **system_keys)).shape
        for name in set(SCHEDULER_NAMES) - {"learned"}:
            is_refused = bool(policies.built_in_policy(name, {}).unsupported_feature(shape))
            assert is_refused == (words in not_taken[name]), (name, words)


def test_a_refusal_lists_the_policies_that_apply(compilations):
    scenario = config(1, 3, aoi(0.5, cost="log"), policies=["psdpp", "max_weight"])
    with pytest.raises(
        aoi_jax.InputError, match=r"policies\[1\]: max_weight .* 'cost'.*: greedy, l"
    ):
        aoi_jax.run(scenario)
    assert not compilations  # the refusal comes before any work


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
    """The cap on ages is low, so this also tests the cost beyond it, in `aoi_uncapped`."""
    results = aoi_jax.run(config(1, 4, user, policies=["greedy"], slots=20_000))
    if "arrival" not in user or "buffer" in user:
        assert_agrees(results["aoi_uncapped"], expected)
    else:
        # The cap also limits how long an update is known to have waited, so this needs a high one.
        high_cap = aoi_jax.run(config(1, 80, user, policies=["greedy"], slots=20_000))
        assert_agrees(high_cap["aoi"], expected)


def tabulated_index(scenario, age, channel_state=0):
    """Return the index that the policy `whittle` gives the first AoI user."""
    prepared = policies.built_in_policy("whittle", {}).prepare(system_of(scenario))
    return float(prepared.index[0, channel_state, age - 1])


@pytest.mark.parametrize("age", [1, 2, 7])
def test_whittles_closed_forms(age):
    # Hsu (2018) covers arrivals with no buffer. A channel that is seen to be on acts like one.
    hsu = pytest.approx(age**2 / 2 - age / 2 + age / 0.4)
    assert tabulated_index(config(1, 9, aoi(1, arrival=0.4, buffer="none")), age) == hsu
    assert tabulated_index(config(1, 9, aoi(0.4), knowledge="current"), age, channel_state=1) == hsu

    # Tripathi and Modiano (2019) cover any cost. Here it is the square of the age.
    future_costs = sum((age + wait) ** 2 * 0.4 ** (wait - 1) for wait in range(1, 200))
    past_costs = sum(past_age**2 for past_age in range(1, age + 1))
    tripathi = pytest.approx(0.6**2 * age * future_costs - 0.6 * past_costs)
    assert tabulated_index(config(1, 99, aoi(0.6, cost={"power": 2})), age) == tripathi


@pytest.mark.slow
def test_several_transmissions_against_closed_forms():
    names = ["round_robin", "greedy", "psdpp", "max_weight", "whittle", "debt_first"]
    # On perfect channels, each of these serves the 12 users in turn, 3 at a time.
    in_turn = aoi_jax.run(
        config(1, 9, aoi(1, count=12), transmissions=3, slots=99, warmup=9), policies=names
    )
    np.testing.assert_allclose(in_turn["aoi"], (12 / 3 + 1) / 2)

    p = np.array([0.3, 0.6, 0.9, 0.8])
    weight = np.array([40, 1, 2, 1])
    users = aoi(p.tolist(), count=4, weight=weight.tolist())
    randomized = aoi_jax.run(
        config(1, 200, users, transmissions=2, slots=50_000), policies=["randomized"]
    )
    # The first user's share is clipped to 1, and the others split the second transmission.
    proportions = np.sqrt(weight / p)[1:]
    shares = np.append(1, proportions / proportions.sum())
    assert_agrees(randomized["aoi"], np.mean(weight / (p * shares)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "policy", ["greedy", "round_robin", "debt_first", "randomized", "whittle", "max_weight"]
)
def test_a_budget_is_kept_and_a_target_met(policy):
    scenario = config(2, 30, aoi(0.8, budget=0.3, weight=9), aoi(0.5, target=0.2), aoi(0.9), V=0.02)
    row = aoi_jax.summary(aoi_jax.run(scenario | {"slots": 40_000}, policies=[policy])).iloc[0]
    assert row["attempts.a"] == pytest.approx(0.3, abs=0.002 + 2 * row["attempts_ci95.a"])
    assert row["throughput.b"] > 0.2 - 0.001 - 2 * row["throughput_ci95.b"]


@pytest.mark.parametrize("policy", ["greedy", "round_robin", "max_weight"])
def test_no_slot_goes_to_a_user_who_is_seen_to_be_off_or_has_no_update(policy):
    scenario = config(1, 3, aoi(0.5, arrival=0.5), aoi(0.5), knowledge="current")
    actions = aoi_jax.action_table(scenario, policy).sel(
        {"age.a": 3, "age.b": 1, "channel.b": "good"}
    )
    assert actions.sel({"update.a": 1}).values.ravel().tolist() == ["b", "a"]
    assert set(actions.sel({"update.a": 0}).values.ravel()) == {"b"}


def test_greedy_takes_the_largest_cost():
    scenario = config(1, 6, aoi(0.1, cost={"power": 2}), aoi(0.9, weight=5))
    actions = aoi_jax.action_table(scenario, "greedy").sel({"slot": 0, "age.b": 2})
    assert "".join(actions.values) == "bbbaaa"


def test_a_tie_with_idling_spares_the_budget():
    """Z equals the priority `V w p A` at one age, so the user must idle up to and at that age."""
    for age in range(1, 9):
        scenario = config(1, 9, aoi(0.7, budget=0.5, weight=1.1))
        actions = aoi_jax.action_table(scenario, "psdpp", V=0.3, Z=0.3 * 1.1 * 0.7 * age)
        idle_ages = 9 if age == 8 else age  # at the cap of 9, the priority is the same as at 8
        assert actions.values.ravel().tolist().count("(idle)") == idle_ages


class OwnPsDPP(aoi_jax.Policy):
    """psDPP with every feature, written with only the documented fields of `system` and `seen`."""

    def step(self, system, seen, memory):
        next_age = jnp.minimum(seen.age + 1, system.max_age)
        cost_reduction = system.cost(next_age) - system.cost(seen.waited + 1)
        value = system.V * system.weight * cost_reduction
        success = system.aoi_links.success[jnp.arange(len(next_age)), seen.aoi_state]
        aoi = seen.has_update * success * (value + seen.aoi_backlog) - seen.aoi_overspent
        deadline = seen.backlog * seen.deadline_success - seen.deadline_overspent
        return aoi_jax.Priorities(aoi, deadline), memory


@pytest.mark.slow
def test_a_users_own_policy_sees_every_feature(tmp_path):
    overrides = {"users.b.buffer": "latest", "users.c.budget": 1.9, "slots": 3000, "replicas": 2}
    # V is irrational, so that no priorities tie.
    scenario = aoi_jax.load_config(ALL_AT_ONCE, overrides | {"V": np.pi})
    results = aoi_jax.run(scenario, policies=[OwnPsDPP(), "psdpp"], out=tmp_path)
    xr.testing.assert_equal(results.isel(policy=0, drop=True), results.isel(policy=1, drop=True))
    assert aoi_jax.load_results(tmp_path).equals(results)
    assert {"attempts.a", "attempts.c", "throughput.b"} <= set(aoi_jax.summary(results))


def test_the_fields_of_system_describe_its_features():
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
