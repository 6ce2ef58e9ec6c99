"""Traces and environments follow the very paths that the simulator averages."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import aoi_jax
from tests.systems import ALL_AT_ONCE, RANDOM_TRAFFIC, TINY, aoi, config, slow, small

BUFFERED = config(2, 6, aoi(0.8, 0.3, arrival=0.4), aoi(0.6, cost="log", weight=2))


@pytest.mark.parametrize(
    ("given", "policy"),
    [
        (small(V=0.3, warmup=1200), "pfdpp"),
        slow(ALL_AT_ONCE, "lagrangian"),
        (BUFFERED, "psdpp"),  # XLA's analysis of regions miscompiles this one
        slow(TINY[1], {"name": "learned", "steps": 20, "width": 4}),
        slow(small(V=30, warmup="auto", replicas=16), "psdpp"),
    ],
)
def test_a_trace_is_the_path_that_run_averages(given, policy):
    given = {"replicas": 3} | given | {"slots": 1200}
    row = aoi_jax.run(given, policies=[policy]).isel(policy=0, replica=2)
    path = aoi_jax.trace(given, policy, slots=1200, replica=2)
    assert (row["warmup_slots"] > 0) == ("warmup" in given)
    np.testing.assert_array_equal(path["age"].mean("time"), row["mean_age"])
    np.testing.assert_allclose(path["backlog"].mean("time"), row["backlog"], rtol=1e-12)
    delivered = path["delivered"].sel(user=row["deadline_user"]).sum("time")
    np.testing.assert_allclose(delivered * given["frame_length"] / 1200, row["throughput"])
    assert not (path["delivered"] & ~path["picked"]).any()


def test_a_trace_shows_the_state_at_the_start_of_each_slot():
    path = (
        aoi_jax.trace(small(), "psdpp", V=0.5, slots=200)
        .to_dataframe()
        .xs("b", level="deadline_user")
    )
    own = path.xs("b", level="user").droplevel("aoi_user")
    same_frame = own["slot"].shift(-1) > 0
    assert (
        (own["queue"] - own["delivered"])[same_frame] == own["queue"].shift(-1)[same_frame]
    ).all()
    assert (own["queue"][own["slot"] == 0] == 3).all()
    tried = own["picked"][:-1]
    assert (own["channel"].shift(-1)[:-1][tried] == own["delivered"][:-1][tried]).all()


@pytest.mark.parametrize("given", [RANDOM_TRAFFIC, slow(ALL_AT_ONCE), slow(BUFFERED)])
def test_the_environment_passes_gymnasiums_checks(given):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(aoi_jax.make_env(given), skip_render_check=True)


def psdpp(seen, mask, V, max_age):
    """For rows of replicas. Deadline users come first, and win ties."""
    for_ages = V * seen["aoi_success"] * np.minimum(seen["age"], max_age - 1)
    for_packets = seen["backlog"] * seen["deadline_success"] * (1 + 1e-6)
    return np.where(mask[:, :-1], np.hstack([for_packets, for_ages]), -1).argmax(axis=1)


def test_a_rule_played_through_it_gives_the_simulators_mean():
    given = small(V=np.pi / 4, slots=600, seed=7)
    results, env = aoi_jax.run(given).isel(policy=0), aoi_jax.make_env(given, num_envs=4)
    (seen, info), rewards, used = env.reset(seed=7), [-np.ones(4)], 0
    for _ in range(600):
        assert env.observation_space.contains(seen)
        seen, reward, ended, cut_off, info = env.step(
            psdpp(seen, info["action_mask"], np.pi / 4, 5)
        )
        rewards, used = [*rewards, reward], used + info["usage"]
    np.testing.assert_allclose(-np.mean(rewards[:-1], axis=0), results["aoi"])
    np.testing.assert_allclose(used.T / 150, results["throughput"])
    assert (cut_off.all(), ended.any(), env.constraints) == (True, False, ["throughput.b"])
    seen, reward, _, cut_off, _ = env.step(np.zeros(4, int))
    assert (seen["age"].tolist(), reward.any(), cut_off.any()) == ([[1]] * 4, False, False)


@pytest.mark.parametrize("given", [RANDOM_TRAFFIC, slow(ALL_AT_ONCE), slow(BUFFERED)])
def test_the_pure_functions_replay_a_trace(given):
    env, path = aoi_jax.make_env(given), aoi_jax.trace(given | {"seed": 5}, "psdpp", replica=3)
    picked = path["picked"].values
    actions = (
        picked
        if "transmissions" in given
        else np.where(picked.any(1), picked.argmax(1), len(env.users))
    )

    def step(state, action):
        state, seen, _, info = env.pure_step(state, action)
        return state, (seen["age"], info["delivered"])

    start, _, _ = env.pure_reset(jax.random.fold_in(jax.random.key(5), 3))
    _, (ages, delivered) = jax.lax.scan(step, start, jnp.asarray(actions))
    np.testing.assert_array_equal(ages[:-1], path["age"][1:])
    np.testing.assert_array_equal(delivered, path["delivered"])


def test_a_masked_action_idles_and_an_unknown_one_is_refused():
    env = aoi_jax.make_env(config(1, 9, aoi(1, arrival=0)))
    env.reset()
    assert env.action_masks().tolist() == [False, True]
    seen, reward, *_, info = env.step(0)
    assert (seen["age"].item(), reward, info["picked"].any()) == (2, -2, False)
    with pytest.raises(aoi_jax.InputError, match=r"Give one of Discrete\(2\)"):
        env.step(2)
