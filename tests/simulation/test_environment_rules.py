"""The environments behave as Gymnasium's own do when they are seeded, copied, reset or forked."""

import copy
import functools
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
    """Pick the AoI user in every slot, and return whether each update was delivered."""
    return [bool(env.step(1)[4]["delivered"][1]) for _ in range(slots)]


@pytest.mark.slow
def test_unseeded_copies_meet_other_draws_and_seeded_ones_the_same():
    first = aoi_jax.make_env(small(users={"a": aoi(0.5), "b": deadline(3, 1, 0.5)}))
    second = copy.deepcopy(first)
    episodes = []
    for seed in (None, 3, None):
        first.reset(seed=seed)
        second.reset(seed=seed)
        episodes.append((play(first), play(second)))
    assert [original == copied for original, copied in episodes] == [False, True, True]
    assert episodes[1] != episodes[2]


@pytest.mark.slow
@pytest.mark.parametrize("num_envs", [None, 3])
def test_a_pickled_environment_goes_on_as_the_original(num_envs):
    env = aoi_jax.make_env(SHORT, num_envs=num_envs)
    action = np.ones(num_envs or (), int)
    pickle.dumps(env)  # This must also work before the first reset.
    env.reset()
    env.step(action)
    unpickled = pickle.loads(pickle.dumps(env))
    for _ in range(30):
        np.testing.assert_equal(unpickled.step(action), env.step(action))


class EveryThirdReplica(gymnasium.Wrapper):
    """Plays the replicas of seed 5 that one of three vectorised environments should play.

    Those are `position`, `position + 3`, and so on. Each reset of a single environment moves on by
    one replica, so this resets again for each replica that it must skip.
    """

    def __init__(self, position):
        super().__init__(aoi_jax.make_env(SHORT))
        self.env.reset(seed=5)  # This uses up replica 0.
        self.to_skip = position - 1

    def reset(self, **_):
        to_skip = self.to_skip
        self.to_skip = 2
        if to_skip < 0:  # Replica 0 is wanted, so start again.
            return self.env.reset(seed=5)
        for _ in range(to_skip):
            self.env.reset()
        return self.env.reset()


def test_partial_resets_and_truncation_are_those_of_sync_vector_env():
    envs = aoi_jax.make_env(SHORT, num_envs=3)
    reference = gymnasium.vector.SyncVectorEnv(
        [functools.partial(EveryThirdReplica, position) for position in range(3)]
    )
    np.testing.assert_equal(envs.reset(seed=5), reference.reset())
    random = np.random.default_rng(0)
    truncation_patterns = set()
    for _ in range(120):
        to_reset = random.random(3) < 0.05
        if to_reset.any():
            observations, infos = envs.reset(options={"reset_mask": to_reset})
            expected, expected_infos = reference.reset(options={"reset_mask": to_reset})
            np.testing.assert_equal(observations, expected)
            np.testing.assert_equal(infos["_picked"], expected_infos["_picked"])
        actions = random.integers(3, size=3)
        outputs = envs.step(actions)
        np.testing.assert_equal(outputs, reference.step(actions))
        _, _, _, truncated, _ = outputs
        truncation_patterns.add(tuple(truncated))
    assert len(truncation_patterns) > 3  # The episodes did end at different times.


@pytest.mark.parametrize("mask", [[True], [1, 0], [False, False]])
def test_a_bad_reset_mask_is_refused(mask):
    with pytest.raises(aoi_jax.InputError, match="Give 2 booleans"):
        aoi_jax.make_env(SHORT, num_envs=2).reset(options={"reset_mask": np.array(mask)})


def test_with_several_transmissions_each_user_has_two_masks():
    settings = config(1, 9, aoi(1), aoi(1, arrival=0), aoi(1), transmissions=2)
    for env in (aoi_jax.make_env(settings), aoi_jax.make_env(settings, num_envs=2)):
        env.reset(seed=0)
        assert (env.action_masks() == [True, True, True, False, True, True]).all()


SCRIPT_THAT_FORKS = """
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
    script = tmp_path / "agent.py"
    script.write_text(SCRIPT_THAT_FORKS)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=200)
    assert 'context="spawn"' in done.stdout, done.stderr
