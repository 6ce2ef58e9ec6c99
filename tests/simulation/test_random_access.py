"""Random access and `aloha`, against closed forms and a separate simulation."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import aoi_jax
from aoi_jax.simulation import modes
from tests.checks import assert_same_results
from tests.simulation.model_systems import MACHINE, MIXED, POWERS
from tests.systems import aoi, assert_agrees, config, deadline, run_and_warnings, slow


def crowd(count, max_age=400, policy=None, p=1, user_keys=None, **keys):
    return {
        "access": "random",
        "max_age": max_age,
        "users": {"s": aoi(p, count=count, **user_keys or {})},
        "policies": [{"name": "aloha", **(policy or {})}],
        "slots": 20_000,
        "warmup": 1000,
        "replicas": 16,
        **keys,
    }


@pytest.mark.parametrize("transmissions", [1, slow(2)])
def test_plain_aloha_has_the_closed_forms(transmissions):
    results = aoi_jax.run(crowd(5, p=0.8, transmissions=transmissions))
    sends = transmissions / 5
    assert_agrees(results["aoi"], 1 / (0.8 * sends * binom.cdf(transmissions - 1, 4, sends)))
    assert_agrees(results["collision_share"], binom.sf(transmissions, 5, sends))
    assert results["backend"].item() == "llvm"
    assert results["settled"].item() != 0


def test_threshold_aloha_agrees_with_a_separate_simulation():
    results = aoi_jax.run(crowd(20, policy={"p": 0.15, "threshold": 40}, warmup=10_000))
    assert_agrees(results["aoi"], 31.52, reference_error=0.02)


def test_the_best_probability_is_one_over_the_users(kernels):
    sweep = {"policies.aloha.p": [0.1, 0.2, 0.4], "policies.aloha.threshold": [1, 2]}
    results = aoi_jax.run(crowd(5, p=0.8, sweep=sweep))
    best = aoi_jax.best(results, over="policies.aloha.p")
    assert best["policies.aloha.p"].tolist() == [0.2, 0.2]
    assert len(kernels) <= 2  # The options are numbers of one program.


def test_collided_attempts_spend_energy():
    user_keys = {"powers": POWERS[::-1]}
    results = aoi_jax.run(crowd(4, policy={"p": 0.5}, user_keys=user_keys))
    assert_agrees(results["attempts"].mean("user"), 0.5)
    assert_agrees(results["energy"].mean("user"), 3 * 0.5)
    assert_agrees(results["deliveries"].mean("user"), 0.9 * 0.5**4)


def test_only_users_of_one_list_collide():
    users = aoi(1), aoi(1), aoi(1), deadline(1, 0, 1, budget=9)
    keys = {"access": "random", "transmissions": "all", "conflicts": [["a", "b"], ["b", "c"]]}
    policy = {"name": "aloha", "p": 0.5}
    results = aoi_jax.run(config(1, 200, *users, policies=[policy], slots=20_000, **keys))
    for user, expected in zip("abc", (4, 8, 4), strict=True):
        assert_agrees(results["mean_age"].sel(aoi_user=user), expected)
    assert_agrees(results["throughput"], 0.5)
    assert_agrees(results["collision_share"], 0.5 * 0.75)


@pytest.mark.slow
def test_a_collision_tells_nothing_about_a_channel():
    """ALOHA ignores channels, so it cannot matter how they are known."""
    users = {"s": aoi(0.9, 0.1, count=3)}
    seen, hidden = (
        aoi_jax.run(crowd(3, users=users, knowledge=knowledge))["aoi"].values.ravel()
        for knowledge in ("previous", "ack")
    )
    assert_agrees(hidden, seen.mean(), reference_error=seen.std(ddof=1) / 4)


@pytest.mark.slow
def test_both_back_ends_agree_on_a_mix_of_models():
    mixed = MIXED | {"access": "random", "policies": ["aloha"], "frame_length": {2: 0.5, 4: 0.5}}
    kernel, reference = (aoi_jax.run(mixed, backend=backend) for backend in ("auto", "xla"))
    names = ["backend", "mean_age", "energy", "deliveries", "collision_share"]
    assert_same_results(kernel[names], reference[names])


class Backoff(aoi_jax.Policy):
    """Its probability is 1 after an idle slot, 1/2 after a collision, and 0 after a success."""

    def step(self, system, seen, memory):
        probability = jnp.select(
            [seen.last_idle, seen.last_collision, seen.last_success], [1, 0.5, 0]
        )
        return aoi_jax.Priorities(probability, 0), memory


def test_an_own_policy_sees_what_the_last_slot_was():
    path = aoi_jax.trace(crowd(3, p=0.5, warmup=0), Backoff, slots=2000)
    senders = path["picked"].sum("user").values
    before, after = senders[:-1], senders[1:]
    assert (after[before == 0] == 3).all()
    assert (after[before == 1] == 0).all()
    assert_agrees(after[before > 1], 1.5)
    np.testing.assert_array_equal(path["collided"], path["picked"] & (senders > 1)[:, None])
    assert not (path["collided"] & path["delivered"]).any()
    assert "collided" in [text.get_text() for text in aoi_jax.plot(path)["trace"].legends[0].texts]


class OldestFirst(aoi_jax.Policy):
    def step(self, system, seen, memory):
        return aoi_jax.Priorities(seen.age, 0), memory


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"policies": ["psdpp"]}, r"policies\[0\]: psdpp is a central scheduler.*Use aloha"),
        ({"access": "scheduled"}, r"policies\[0\]: aloha lets each.*Add 'access: random'"),
        ({"policies": [OldestFirst]}, r"OldestFirst.step.*gives 2 .*probability of sending"),
        ({"policies": [{"name": "aloha", "p": 2}]}, r"p: 2 is not a probability"),
        ({"policies": [{"name": "aloha", "threshold": 500}]}, r"s1 would never send"),
        (
            {"users": {"m": MACHINE}, "policies": [{"name": "aloha", "threshold": 5}]},
            "no user has a state variable called 'age'",
        ),
        ({"sweep": {"access": ["random", "scheduled"]}}, "sweep.access: cannot be swept"),
        ({"decisions": True}, r"decisions: an action table shows whom a scheduler picks"),
    ],
)
def test_what_does_not_suit_the_access_is_refused(keys, message):
    with pytest.raises(aoi_jax.InputError, match=message):
        aoi_jax.run(crowd(3) | keys)


def test_the_environment_lets_every_user_send():
    env = aoi_jax.make_env(crowd(3))
    observation, _ = env.reset(seed=0)
    assert observation["last_idle"] == 1
    observation, *_, info = env.step([1, 1, 0])
    assert (info["collided"].tolist(), observation["last_collision"]) == ([True, True, False], 1)
    observation, *_ = env.step([0, 1, 0])
    assert (observation["age"].tolist(), observation["last_success"]) == ([3, 1, 3], 1)
    assert env.observation_space.contains(observation)


@pytest.mark.slow
def test_the_scheduled_optimum_is_labelled(tmp_path):
    from aoi_jax.report.terminal import summary_text

    results = aoi_jax.run(crowd(2, max_age=30, optimum=True))
    assert results["aoi_optimal"].item() == pytest.approx(1.5)
    assert "with a scheduler" in summary_text(results)
    legend = aoi_jax.plot(results, figures=["aoi"])["aoi"].legends[0]
    assert "scheduled optimum" in [text.get_text() for text in legend.texts]


@pytest.mark.slow
def test_a_model_that_gains_from_collisions_is_reported():
    machine = MACHINE | {"cost": [1, 2, 6], "count": 3}
    machine["actions"] = MACHINE["actions"] | {"repair": {"next": [[1, 0, 0]] * 3}}
    _, messages = run_and_warnings(crowd(3, policy={"p": 1}, users={"m": machine}, optimum=True))
    assert any("better than any scheduler" in message for message in messages)


def test_replicas_in_different_modes_do_not_pass():
    """With these options, some replicas fall into congestion, and some stay clear of it."""
    bistable = crowd(100, policy={"p": 0.06, "threshold": 260}, replicas=32, warmup=20_000)
    results, messages = run_and_warnings(bistable)
    shares = results["collision_share"]
    assert shares.min() < 0.5 and shares.max() > 0.9
    assert results["settled"].item() == 0
    assert any("different modes" in message for message in messages)


def test_a_run_that_is_congested_throughout_is_reported():
    _, messages = run_and_warnings(crowd(20, policy={"p": 0.9, "threshold": 44}, slots=1000))
    assert any(message.startswith("congested") for message in messages)


@pytest.mark.parametrize("replicas", [2, 8, 256])
def test_the_test_of_modes_tells_lasting_differences_from_noise(replicas):
    rng = np.random.default_rng(replicas)
    lengths = np.array([1, 3, 12, 16, 32])[:, None] * np.full(replicas, 1000.0)

    def flagged(mean_costs):
        costs = lengths * mean_costs + 30 * np.sqrt(lengths) * rng.standard_normal(lengths.shape)
        collisions = rng.binomial(lengths.astype(int), 0.3).astype(float)
        slots = lengths.cumsum(0)
        costs_differ = modes.stay_apart(costs.cumsum(0)[None], slots)
        return costs_differ or modes.collisions_differ(collisions.cumsum(0), slots)

    assert sum(flagged(10) for _ in range(500)) <= 5  # One is expected.
    assert flagged(np.where(np.arange(replicas) == 0, 60, 10))
