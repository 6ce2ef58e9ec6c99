"""Traces and environments follow the same sample paths that the simulator averages."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import aoi_jax
from tests.systems import ALL_AT_ONCE, RANDOM_TRAFFIC, TINY_SYSTEMS, aoi, config, slow, small

BUFFERED = config(2, 6, aoi(0.8, 0.3, arrival=0.4), aoi(0.6, cost="log", weight=2))


@pytest.mark.parametrize(
    ("scenario", "policy"),
    [
        (small(V=0.3, warmup=1200), "pfdpp"),
        slow(ALL_AT_ONCE, "lagrangian"),
        # XLA miscompiles this case if xla_cpu_copy_insertion_use_region_analysis is turned on.
        (BUFFERED, "psdpp"),
        slow(TINY_SYSTEMS[1], {"name": "learned", "steps": 20, "width": 4}),
        slow(small(V=30, warmup="auto", replicas=16), "psdpp"),
    ],
)
def test_a_trace_is_the_path_that_run_averages(scenario, policy):
    scenario = {"replicas": 3} | scenario | {"slots": 1200}
    row = aoi_jax.run(scenario, policies=[policy]).isel(policy=0, replica=2)
    path = aoi_jax.trace(scenario, policy, slots=1200, replica=2)
    assert (row["warmup_slots"] > 0) == bool(scenario["warmup"])
    np.testing.assert_array_equal(path["age"].mean("time"), row["mean_age"])
    np.testing.assert_allclose(path["backlog"].mean("time"), row["backlog"], rtol=1e-12)
    delivered = path["delivered"].sel(user=row["deadline_user"]).sum("time")
    np.testing.assert_allclose(delivered * scenario["frame_length"] / 1200, row["throughput"])
    assert not (path["delivered"] & ~path["picked"]).any()


def test_a_trace_shows_the_state_at_the_start_of_each_slot():
    path = aoi_jax.trace(small(), "psdpp", V=0.5, slots=200).to_dataframe()
    user = path.xs("b", level="deadline_user").xs("b", level="user").droplevel("aoi_user")
    next_slot = user.shift(-1)
    same_frame = next_slot["slot"] > 0
    queue_after_slot = user["queue"] - user["delivered"]
    assert (queue_after_slot[same_frame] == next_slot["queue"][same_frame]).all()
    assert (user["queue"][user["slot"] == 0] == 3).all()
    # The channel state that decides a transmission is seen only in the next slot.
    attempted = user["picked"][:-1]
    assert (next_slot["channel"][:-1][attempted] == user["delivered"][:-1][attempted]).all()


@pytest.mark.parametrize("scenario", [RANDOM_TRAFFIC, slow(ALL_AT_ONCE), slow(BUFFERED)])
def test_the_environment_passes_gymnasiums_checks(scenario):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(aoi_jax.make_env(scenario), skip_render_check=True)


def psdpp_actions(seen, action_mask, V, max_age):
    """Apply psDPP in NumPy to a row for each replica. Deadline users come first, and win ties."""
    aoi_priorities = V * seen["aoi_success"] * np.minimum(seen["age"], max_age - 1)
    deadline_priorities = seen["backlog"] * seen["deadline_success"] * (1 + 1e-6)
    priorities = np.hstack([deadline_priorities, aoi_priorities])
    can_send = action_mask[:, :-1]  # the last action is to idle
    return np.where(can_send, priorities, -1).argmax(axis=1)


def test_a_policy_played_through_the_environment_gives_the_simulators_results():
    V = np.pi / 4  # irrational, so that no priorities tie
    slots = 600
    scenario = small(V=V, slots=slots, seed=7)
    results = aoi_jax.run(scenario).isel(policy=0)
    env = aoi_jax.make_env(scenario, num_envs=4)
    seen, info = env.reset(seed=7)
    # A reward is for the ages after a slot, while the simulator averages those before it. So the
    # first ages, which are 1, are added here, and the last reward is dropped below.
    rewards = [-np.ones(4)]
    usage = 0
    for _ in range(slots):
        assert env.observation_space.contains(seen)
        actions = psdpp_actions(seen, info["action_mask"], V, scenario["max_age"])
        seen, reward, terminated, truncated, info = env.step(actions)
        rewards.append(reward)
        usage = usage + info["usage"]
    np.testing.assert_allclose(-np.mean(rewards[:-1], axis=0), results["aoi"])
    frames = slots / scenario["frame_length"]
    np.testing.assert_allclose(usage.T / frames, results["throughput"])
    assert truncated.all()
    assert not terminated.any()
    assert env.constraints == ["throughput.b"]

    # The step after an episode's end resets the environment.
    seen, reward, _, truncated, _ = env.step(np.zeros(4, int))
    assert seen["age"].tolist() == [[1]] * 4
    assert not reward.any()
    assert not truncated.any()


@pytest.mark.parametrize("scenario", [RANDOM_TRAFFIC, slow(ALL_AT_ONCE), slow(BUFFERED)])
def test_the_pure_functions_replay_a_trace(scenario):
    env = aoi_jax.make_env(scenario)
    path = aoi_jax.trace(scenario | {"seed": 5}, "psdpp", replica=3)
    picked = path["picked"].values
    if "transmissions" in scenario:
        actions = picked
    else:
        idle = len(env.users)
        actions = np.where(picked.any(axis=1), picked.argmax(axis=1), idle)

    def step(state, action):
        state, seen, _, info = env.pure_step(state, action)
        return state, (seen["age"], info["delivered"])

    replica_key = jax.random.fold_in(jax.random.key(5), 3)  # seed 5, replica 3
    start, _, _ = env.pure_reset(replica_key)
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
