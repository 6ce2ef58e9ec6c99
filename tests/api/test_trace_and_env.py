"""Traces and environments follow the same sample paths that the simulator averages."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env

import aoi_jax
from tests.simulation.model_systems import FLOW, MIXED, PACKETS, Rule, rule
from tests.systems import ALL_AT_ONCE, RANDOM_TRAFFIC, TINY_SYSTEMS, aoi, config, slow, small

pytestmark = pytest.mark.filterwarnings("ignore::aoi_jax.SweepWarning")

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


@pytest.mark.slow
def test_a_traces_signals_and_actions_are_those_that_run_averages():
    settings = MIXED | {"warmup": 30}
    row = aoi_jax.run(settings, policies=[Rule()]).isel(policy=0, replica=2)
    path = aoi_jax.trace(settings, Rule(), slots=600, replica=2)
    assert row["backend"] == "llvm"
    for signal in ("energy", "deliveries", "drops"):
        by_frame = 3 * path[signal].mean("time")
        np.testing.assert_allclose(by_frame.sel(user=row["user"]), row[signal], atol=1e-12)
    np.testing.assert_allclose(
        path["cost"].mean("time").sel(user=row["aoi_user"]), row["mean_cost"]
    )
    np.testing.assert_allclose(path["age"].mean("time"), row["mean_age"])
    assert path["age"].sel(aoi_user="c").isnull().all()
    assert set(path["drops"].values.flat) == {0, 1}
    assert ((path["action"] != "idle") == path["picked"]).all()
    assert "trace" in aoi_jax.plot(path)

    # The policy's actions were taken, and the variables moved as the models say.
    harq, battery, machine = (path.sel(user=user) for user in "abc")
    failures = harq["state"].sel(variable="failures").values
    wanted = np.where(failures > 0, "again", "new")
    np.testing.assert_array_equal(harq["action"], np.where(harq["picked"], wanted, "idle"))
    assert set(harq["action"].values) == {"idle", "new", "again"}
    stored = battery["state"].sel(variable="battery").values
    energy = battery["energy"].values
    np.testing.assert_array_equal(energy, battery["picked"] * np.where(stored >= 3, 3, 1))
    np.testing.assert_array_equal(battery["action"] == "send@1", energy == 3)
    assert set(np.diff(stored) + energy[:-1]) == {0, 1}
    wear = machine["state"].sel(variable="state").values.astype(int)
    np.testing.assert_array_equal(machine["cost"], np.array([-1, 1, 6])[wear])
    assert machine["state"].sel(variable="battery").isnull().all()


def rule_actions(env, seen, masks):
    """Apply `Rule` in NumPy to a row for each replica, and return each user's action."""
    sizes = [len(names) for names in env.actions.values()]
    if env.system.transmissions > 1:
        by_user = [mask[:, 1:] for mask in np.split(masks, np.cumsum(np.add(sizes, 1))[:-1], 1)]
    else:
        by_user = np.split(masks[:, :-1], np.cumsum(sizes)[:-1], axis=1)
    allowed = np.stack([np.pad(mask, ((0, 0), (0, 2 - mask.shape[1]))) for mask in by_user], 1)

    def variable(name):
        return seen[name if name == "age" else f"aoi/{name}"]

    aoi, deadline, ways = rule(variable, seen["queue"], allowed[:, 1:])
    priorities = np.hstack([deadline, np.where(aoi > 2, aoi, 0)]) * allowed.any(axis=-1)
    ranks = np.argsort(np.argsort(-priorities, axis=1, kind="stable"), axis=1)
    picked = (ranks < env.system.transmissions) & (priorities > 0)
    return picked * (np.pad(ways, ((0, 0), (1, 0))) + 1)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"transmissions": 2, "minimize": "energy"}], ids=str)
def test_a_rule_played_through_the_environment_gives_the_simulators_results(keys):
    results = aoi_jax.run(MIXED | keys, policies=[Rule()]).isel(policy=0)
    env = aoi_jax.make_env(MIXED | keys, num_envs=4)
    assert env.actions == {
        "d": ("send",),
        "a": ("new", "again"),
        "b": ("send@0", "send@1"),
        "c": ("repair",),
    }
    seen, _ = env.reset(seed=7)
    rewards, usage = [], 0
    for _ in range(600):
        assert env.observation_space.contains(seen)
        actions = rule_actions(env, seen, env.action_masks())
        if "transmissions" not in keys:
            numbers = (actions + np.array([0, 1, 3, 5]) - 1) * (actions > 0)
            actions = np.where(actions.any(axis=1), numbers.sum(axis=1), 6)
        seen, reward, *_, info = env.step(actions)
        rewards.append(reward)
        usage = usage + info["usage"].astype(float)
    if "minimize" not in keys:
        # A reward is for the state after a slot, so the first state's cost replaces the last's.
        rewards[-1] = np.full(4, -(2 * 1 + 1 - 1) / 3)
    objective = results["objective" if "minimize" in keys else "aoi"]
    np.testing.assert_allclose(-np.mean(rewards, axis=0, dtype=float), objective, rtol=1e-6)

    assert env.constraints == ["throughput.d", "energy.b", "mean_cost.a", "energy.(all)"]
    assert env.bounds.tolist() == [0.3, 1.2, 4, 3.3]
    expected = [
        results["deliveries"].sel(user="d"),
        results["energy"].sel(user="b"),
        results["mean_cost"].sel(aoi_user="a"),
        results["energy"].sum("user"),
    ]
    np.testing.assert_allclose(usage.T / 200, expected, rtol=1e-6)


@pytest.mark.slow
def test_drops_are_counted_in_the_slot_in_which_they_happen():
    """Frames have 2 or 4 slots, so the mean length is 3."""
    settings = config({2: 0.5, 4: 0.5}, 1, FLOW, PACKETS, minimize="drops", seed=3)
    path = aoi_jax.trace(settings, "psdpp", slots=300)
    ends_frame = path["slot"].values[1:] == 0
    left = path["queue"].values[:-1, 1] - path["delivered"].values[:-1, 1]
    np.testing.assert_array_equal(path["drops"].values[:-1, 1], ends_frame * left)
    # The flow's oldest packet has waited 4 slots if bit 2 is set in a slot of arrivals.
    flow = path.sel(user="a")
    packets, countdown = flow["state"].sel(variable=["packets", "countdown"]).values.T
    expires = (packets >= 4) & (countdown == 0) & ~flow["delivered"].values
    np.testing.assert_array_equal(flow["drops"], expires)
    assert (path["drops"].sum("time") > 0).all()

    env = aoi_jax.make_env(settings)
    env.reset(seed=3)
    actions = np.where(path["picked"].any("user"), path["picked"].argmax("user"), 2)
    rewards = [env.step(action)[1] for action in actions]
    np.testing.assert_array_equal(rewards, -3 * path["drops"].values @ [1, 3])


@pytest.mark.parametrize(
    "settings",
    [
        slow(MIXED | {"transmissions": 2}),
        slow(config(2, 1, FLOW, PACKETS, minimize="drops", knowledge="ack")),
    ],
)
def test_spaces_with_ways_to_send_pass_gymnasiums_checks(settings):
    env = aoi_jax.make_env(settings)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env, skip_render_check=True)
    assert ("aoi_state" in env.observation_space.keys()) == ("knowledge" not in settings)
    assert "deadline_state" not in env.observation_space.keys()
    _, info = env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(50):
        action = env.action_space.sample(info["action_mask"])
        *_, info = env.step(action)
        senders = np.count_nonzero(action) if action.ndim else action < 2
        assert info["picked"].sum() == min(senders, env.system.transmissions)


@pytest.mark.slow
def test_a_masked_way_idles_and_an_unknown_one_is_refused():
    env = aoi_jax.make_env(config(1, 9, aoi(1, size=2), aoi(1), aoi(1), transmissions=2))
    assert env.action_space == spaces.MultiDiscrete([3, 2, 2])
    _, info = env.reset()
    assert jax.tree.map(np.ndarray.tolist, info["action_mask"]) == ([1, 1, 0], [1, 1], [1, 1])
    assert env.action_masks().tolist() == [True, True, False] + [True] * 4
    # The first user has nothing to continue, so it does not take up a transmission.
    assert env.step([2, 1, 1])[4]["picked"].tolist() == [False, True, True]
    assert env.step([1, 1, 1])[4]["picked"].tolist() == [True, True, False]
    seen, reward, *_ = env.step([2, 0, 0])
    assert (seen["age"].tolist(), reward) == ([2, 2, 3], pytest.approx(-7 / 3))
    for action in ([0, 2, 0], [3, 0, 0], [0.5, 0, 0], [-1, 0, 0], [1, 1], "new"):
        with pytest.raises(aoi_jax.InputError, match="Give one of MultiDiscrete"):
            env.step(action)
