"""`seen.key`, the warning about keys that replicas share, and `Priorities` of one kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aoi_jax
from tests.systems import aoi, assert_agrees, config, deadline, run_and_warnings

TWO_SENSORS = config(1, 60, aoi(1), aoi(1), slots=4000, warmup=100, replicas=16)


class AtRandom(aoi_jax.Policy):
    def step(self, system, seen, memory):
        return aoi_jax.Priorities(aoi=jax.random.uniform(seen.key, seen.age.shape)), memory


class KeyFromInit(aoi_jax.Policy):
    def init(self, system):
        return jax.random.key(0)

    def step(self, system, seen, memory):
        memory, key = jax.random.split(memory)
        return aoi_jax.Priorities(aoi=jax.random.uniform(key, (2,))), memory


class KeyInTheCode(aoi_jax.Policy):
    """Its coin does not make up for the key."""

    def step(self, system, seen, memory):
        key = jax.random.fold_in(jax.random.PRNGKey(0), seen.frame)
        return aoi_jax.Priorities(aoi=jax.random.uniform(key, (2,)) + seen.coins[0]), memory


class KeyRenewedEachFrame(KeyFromInit):
    def start_frame(self, system, seen, memory):
        return seen.key


def test_the_key_is_new_for_each_slot_and_replica():
    """Each user is then served in half the slots, independently, so its age is geometric."""
    results, messages = run_and_warnings(TWO_SENSORS, policies=[AtRandom])
    assert_agrees(results["aoi"], 2)
    assert len(np.unique(results["mean_age"].sel(aoi_user="a"))) > 12
    assert (results["backend"].item(), messages) == ("llvm", [])


@pytest.mark.parametrize(
    ("policy", "is_shared"),
    [(KeyFromInit, True), (KeyInTheCode, True), (KeyRenewedEachFrame, False)],
)
def test_a_key_that_replicas_share_gets_a_warning(policy, is_shared):
    results, messages = run_and_warnings(TWO_SENSORS, policies=[policy])
    assert any("same in every replica" in message for message in messages) == is_shared
    if policy is not KeyInTheCode:
        assert (np.ptp(results["aoi"].values) == 0) == is_shared


class LongestQueue(aoi_jax.Policy):
    def step(self, system, seen, memory):
        return aoi_jax.Priorities(deadline=seen.queue).only(
            deadline=jnp.array([True, False])
        ), memory


def test_a_kind_can_be_left_out_only_if_it_has_no_users():
    users = deadline(1, 0.5, 1), deadline(1, 0, 1)
    results = aoi_jax.run(config(1, 1, *users, slots=10), policies=[LongestQueue])
    assert results["throughput"].mean("replica").values.ravel().tolist() == [1, 0]
    with pytest.raises(aoi_jax.InputError, match=r"no priorities to the aoi users.*aoi="):
        aoi_jax.run(config(1, 3, *users, aoi(1)), policies=[LongestQueue])
