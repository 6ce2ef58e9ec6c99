"""With no options, each policy is the one that its name says."""

import numpy as np
import pytest
import xarray as xr

import aoi_jax
from tests.systems import aoi, assert_agrees, config, deadline, run_and_warnings, small, table_of

PAIRS = {"conflicts": [["a", "b"], ["c", "d"]], "slots": 20_000}


def assert_equal_by_user(samples):
    """Assert that each user's mean agrees with that of all. The users are the second axis last."""
    by_user = np.reshape(samples, (-1, *np.shape(samples)[-2:]))[0]
    for user in by_user:
        assert_agrees(user - by_user.mean(axis=0), 0)


def test_randomized_has_the_published_aoi_for_every_user():
    """Kadota and Modiano give 1/arrival - 1 + N/p for N equal users, which is 19 here."""
    settings = config(1, 300, aoi(0.6, count=8, arrival=0.15), slots=50_000, warmup=500)
    ages = aoi_jax.run(settings, policies=["randomized"])["mean_age"]
    for user in ages["aoi_user"]:
        assert_agrees(ages.sel(aoi_user=user), 19)


@pytest.mark.parametrize("transmissions", [1, 2])
def test_work_conserving_randomized_treats_equal_users_equally(transmissions):
    settings = config(1, 300, aoi(0.6, count=8, arrival=0.15), transmissions=transmissions)
    conserving = {"name": "randomized", "label": "conserving", "work_conserving": True}
    results = aoi_jax.run(settings | {"slots": 20_000}, policies=[conserving, "randomized"])
    assert_equal_by_user(results["mean_age"].values)
    assert results["aoi"][0].mean() < 0.9 * results["aoi"][1].mean()


def test_randomized_shares_spare_slots_equally_among_deadline_users():
    settings = config(4, 1, deadline(3, 0.3, 0.8, count=3), slots=8000)
    throughput = aoi_jax.run(settings, policies=["randomized"])["throughput"].values
    assert_equal_by_user(throughput)
    assert throughput.mean() > 1


def test_randomized_spends_just_the_budget_of_a_user_with_a_buffer():
    users = aoi(0.5, arrival=0.2, budget=0.15), aoi(0.9, weight=1e-3)
    results = aoi_jax.run(config(1, 300, *users, slots=20_000), policies=["randomized"])
    assert_agrees(results["attempts"].sel(user="a"), 0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "users",
    [
        (aoi(0.9, 0.6), aoi(0.8, 0.2, weight=2), aoi(0.9, 0.1)),
        (aoi(0.9, arrival=0.3), aoi(0.5, weight=2)),
        (aoi(0.9, period=3), aoi(0.5, weight=2)),
    ],
    ids=["memory", "buffer", "model"],
)
def test_whittle_takes_the_exact_index_where_the_closed_form_fails(users):
    results = aoi_jax.run(config(1, 12, *users, slots=2000), policies=["whittle", "whittle_exact"])
    np.testing.assert_array_equal(*results["aoi"].values)


@pytest.mark.slow
def test_whittle_keeps_its_closed_form_on_a_chain_without_memory():
    """The closed form ignores the cap, so at a low cap it differs from the exact index."""

    def aois(first_channel):
        users = aoi(*first_channel), aoi(0.3, weight=3), aoi(0.6)
        results = aoi_jax.run(config(1, 4, *users, slots=20_000), policies="whittle,whittle_exact")
        return results["aoi"].values

    (as_chain, exact), (as_bernoulli, _) = aois((0.9, 0.9)), aois((0.9,))
    assert_agrees(as_chain - as_bernoulli, 0)
    assert abs(as_chain.mean() - exact.mean()) > 0.01


def test_aloha_has_no_threshold_unless_it_is_given_one():
    """Users who are right have the age 0, and must send all the same: each with probability 1/N."""
    user = aoi(1, count=10, tracks={"states": 2, "stay": 0.98})
    results = aoi_jax.run(config(1, 200, user, access="random", slots=10_000))
    assert_agrees(results["attempts"].mean("user"), 0.1)


def test_the_default_p_of_aloha_heeds_conflicts():
    """In a pair, each sends with probability 1/2 and gets through with 1/4. `e` always sends."""
    results = aoi_jax.run(config(1, 100, *[aoi(1)] * 5, access="random", warmup=100, **PAIRS))
    assert_agrees(results["mean_age"].sel(aoi_user=list("abcd")).mean("aoi_user"), 4)
    assert (results["mean_age"].sel(aoi_user="e") == 1).all()


def test_the_users_of_threshold_aloha_do_not_reach_the_threshold_together():
    policy = {"name": "aloha", "threshold": 400, "p": 1}
    settings = config(1, 1000, aoi(1, count=40), access="random")
    picked = aoi_jax.trace(settings, policy, slots=400)["picked"].values
    assert picked.any(axis=0).all()
    first_attempts = picked.argmax(axis=0)
    # They are uniform on the 400 slots, whose standard deviation is 115.
    assert_agrees(first_attempts, 199.5)
    assert first_attempts.std() > 80


@pytest.mark.slow
def test_threshold_aloha_shows_both_of_its_modes():
    """In a separate simulation, 40 of 64 runs stayed near 290, and the worst reached 1,930."""
    policy = {"name": "aloha", "threshold": 440, "p": 0.02345}
    settings = config(1, 5000, aoi(1, count=200), access="random", slots=1e5, replicas=32)
    results = aoi_jax.run(settings, policies=[policy])
    assert_agrees(abs(results["aoi"] - 290) < 10, 40 / 64, reference_error=0.06)
    assert results["aoi"].max() > 1000
    assert results["settled"].item() == 0


def test_conflicts_alone_limit_who_sends():
    """Each pair takes turns, which gives 1.5. With one transmission, all four do."""
    settings = config(1, 20, *[aoi(1)] * 4, policies=["greedy"], warmup=10, **PAIRS)
    assert table_of(settings)["aoi"].item() == pytest.approx(1.5)
    assert table_of(settings | {"transmissions": 1})["aoi"].item() == pytest.approx(2.5)


@pytest.mark.slow
def test_lagrangian_takes_a_v_only_from_its_own_option():
    swept = aoi_jax.run(small(sweep={"V": [1e-4, 1e4]}), policies=["lagrangian"])["aoi"]
    without_v = {key: value for key, value in small().items() if key != "V"}
    automatic = aoi_jax.run(without_v, policies=["lagrangian"])["aoi"]
    for V in swept["V"]:
        xr.testing.assert_equal(swept.sel(V=V, drop=True), automatic)
    own_v = small(policies=["lagrangian"], sweep={"policies.lagrangian.V": [1, 100]})
    backlogs = aoi_jax.run(own_v)["backlog"].mean("replica").values.ravel()
    assert backlogs[1] > 10 * backlogs[0]
    with pytest.raises(aoi_jax.InputError, match=r"V: -1 cannot be used here\. Write auto, or"):
        aoi_jax.load_config(small(policies=[{"name": "lagrangian", "V": -1}]))


CAMERA = config(1, 12, aoi(0.8, size=3), aoi(0.8), slots=20_000, warmup=100)


@pytest.mark.slow
def test_psdpp_finishes_updates_of_several_packets():
    rows = table_of(CAMERA | {"optimum": True}, policies=["psdpp", "round_robin"])
    assert rows["throughput.a"][0] > 0.1
    assert rows["gap"][0] < 0.03 < 0.2 < rows["gap"][1]


@pytest.mark.slow
def test_psdpp_alone_sends_update_after_update():
    """On a perfect link, ages then run through size, ..., 2 size - 1, whose mean is 5.5."""
    powers = [{"energy": 1, "success": 1}]
    for user in (aoi(1, size=4), aoi(1, size=4, powers=powers, cost={"power": 1})):
        settings = config(1, 20, user, slots=400, warmup=20, policies=["psdpp"])
        assert table_of(settings)["aoi"].item() == pytest.approx(5.5)


@pytest.mark.parametrize(
    ("changes", "first"),
    [
        ({}, "lagrangian"),
        ({"frame_length": 3}, "pfdpp"),
        ({"frame_length": 3, "users.a.size": [2, 4]}, "lagrangian"),
    ],
)
def test_by_default_lagrangian_runs_where_pfdpp_could_finish_no_update(changes, first):
    policies = aoi_jax.load_config(CAMERA, changes).to_dict()["policies"]
    assert [policy["name"] for policy in policies] == [first, "psdpp"]


class ServesOnlyTheLast(aoi_jax.Policy):
    def step(self, system, seen, memory):
        return aoi_jax.Priorities(aoi=np.arange(len(system.weight))), memory


class Lag(aoi_jax.UserModel):
    def variables(self):
        return {"lag": range(9)}

    def outcomes(self, state, action, delivered):
        return {"lag": 0 if delivered else state["lag"] + (state["lag"] < 8)}

    def cost(self, state):
        return state["lag"]


@pytest.mark.slow
@pytest.mark.parametrize("user", [aoi(0.8), aoi(0.8, size=2), {"kind": Lag}])
def test_a_starved_user_is_reported_as_starved(user):
    settings = config(1, 12, user, aoi(0.9), slots=1000, replicas=4, warmup=20)
    _, (warning,) = run_and_warnings(settings, policies=[ServesOnlyTheLast()])
    assert warning.startswith("starved: ServesOnlyTheLast gives almost no deliveries to 'a',")
    _, messages = run_and_warnings(settings, policies=["round_robin"])
    assert not any("starved" in message for message in messages)


def test_a_starved_user_does_not_hide_that_the_cap_cuts_off_another():
    settings = config(1, 4, aoi(0.8), aoi(0.2), slots=1000, replicas=4, warmup=20)
    _, messages = run_and_warnings(settings, policies=[ServesOnlyTheLast()])
    assert [message.split()[0] for message in messages] == ["starved:", "max_age"]
    assert "mostly because of b" in messages[1]
