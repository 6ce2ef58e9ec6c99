"""The environments keep the rules that Gymnasium's own keep."""

import copy
import pickle
import subprocess
import sys

import gymnasium
import numpy as np
import pytest

import aoi_jax
from tests.systems import aoi, config, deadline, small

SHORT = small(slots=12)


def play(env, slots=60):
    """The deliveries that always picking the AoI user brings."""
    return [bool(env.step(1)[4]["delivered"][1]) for _ in range(slots)]


def test_unseeded_copies_meet_other_draws_and_seeded_ones_the_same():
    first = aoi_jax.make_env(small(**{"users": {"a": aoi(0.5), "b": deadline(3, 1, 0.5)}}))
    second, episodes = copy.deepcopy(first), []
    for seed in (None, 3, None):
        first.reset(seed=seed), second.reset(seed=seed)
        episodes.append((play(first), play(second)))
    assert [ours == theirs for ours, theirs in episodes] == [False, True, True]
    assert episodes[1] != episodes[2]


@pytest.mark.parametrize("num_envs", [None, 3])
def test_a_pickled_environment_goes_on_as_the_original(num_envs):
    env, action = aoi_jax.make_env(SHORT, num_envs=num_envs), np.ones(num_envs or (), int)
    pickle.dumps(env)
    env.reset(), env.step(action)
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(30):
        np.testing.assert_equal(twin.step(action), env.step(action))


class Replicas(gymnasium.Wrapper):
    """Plays the replicas of seed 5 that one of three vectorised environments should play."""

    def __init__(self, position):
        super().__init__(aoi_jax.make_env(SHORT))
        self.env.reset(seed=5)
        self.skipped = position - 1

    def reset(self, **_):
        if self.skipped < 0:
            self.skipped = 2
            return self.env.reset(seed=5)
        for _ in range(self.skipped):
            self.env.reset()
        self.skipped = 2
        return self.env.reset()


def test_partial_resets_and_truncation_are_those_of_sync_vector_env():
    ours = aoi_jax.make_env(SHORT, num_envs=3)
    theirs = gymnasium.vector.SyncVectorEnv([lambda n=n: Replicas(n) for n in range(3)])
    np.testing.assert_equal(ours.reset(seed=5), theirs.reset())
    random, truncations = np.random.default_rng(0), set()
    for _ in range(120):
        if (chosen := random.random(3) < 0.05).any():
            (seen, info), expected = (
                env.reset(options={"reset_mask": chosen}) for env in (ours, theirs)
            )
            np.testing.assert_equal((seen, info["_picked"]), (expected[0], expected[1]["_picked"]))
        actions = random.integers(3, size=3)
        np.testing.assert_equal(stepped := ours.step(actions), theirs.step(actions))
        truncations.add(tuple(stepped[3]))
    assert len(truncations) > 3


@pytest.mark.parametrize("mask", [[True], [1, 0], [False, False]])
def test_a_bad_reset_mask_is_refused(mask):
    with pytest.raises(aoi_jax.InputError, match="Give 2 booleans"):
        aoi_jax.make_env(SHORT, num_envs=2).reset(options={"reset_mask": np.array(mask)})


def test_with_several_transmissions_each_user_has_two_masks():
    given = config(1, 9, aoi(1), aoi(1, arrival=0), aoi(1), transmissions=2)
    for env in (aoi_jax.make_env(given), aoi_jax.make_env(given, num_envs=2)):
        env.reset(seed=0)
        assert (env.action_masks() == [True, True, True, False, True, True]).all()


IN_PROCESSES = """
import gymnasium, aoi_jax

def steps(context):
    envs = gymnasium.vector.AsyncVectorEnv([lambda: aoi_jax.make_env("fig2")] * 2, context=context)
    envs.reset(seed=0)
    return envs.step([1, 0])[0]["age"].tolist()

if __name__ == "__main__":
    forked = steps("fork")
    aoi_jax.make_env("fig2").reset()
    assert steps("spawn") == forked
    try:
        steps("fork")
    except aoi_jax.RunError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_fork_works_until_jax_has_run_and_is_then_refused(tmp_path):
    (script := tmp_path / "agent.py").write_text(IN_PROCESSES)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=200)
    assert 'context="spawn"' in done.stdout, done.stderr
