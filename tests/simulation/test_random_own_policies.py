"""`seen.key`, the refusal of keys that replicas share, and `Priorities` of one kind."""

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


class KeyInAHelper(aoi_jax.Policy):
    """The helper gets both keys, and draws with the wrong one in a loop."""

    def step(self, system, seen, memory):
        def add_noise(_, carried):
            total, fixed, fresh = carried
            return total + jax.random.uniform(fixed, (2,)), fixed, fresh

        total, *_ = jax.lax.fori_loop(0, 2, add_noise, (seen.coins, jax.random.key(0), seen.key))
        return aoi_jax.Priorities(aoi=total), memory


class KeyFromACoin(aoi_jax.Policy):
    def step(self, system, seen, memory):
        key = jax.random.fold_in(jax.random.key(0), (seen.coins[0] * 2**24).astype(int))
        return aoi_jax.Priorities(aoi=jax.jit(jax.random.uniform, static_argnums=1)(key, 2)), memory


@pytest.mark.parametrize("policy", [KeyFromInit, KeyInTheCode, KeyInAHelper])
def test_a_key_that_replicas_share_is_refused(policy):
    expected = rf"{policy.__name__}.step: .*random.uniform.*same in every replica.*with seen.key"
    with pytest.raises(aoi_jax.InputError, match=expected):
        aoi_jax.run(TWO_SENSORS, policies=[policy])


@pytest.mark.parametrize("policy", [KeyRenewedEachFrame, KeyFromACoin])
def test_a_key_that_comes_from_the_replicas_draws_is_valid(policy):
    assert_agrees(aoi_jax.run(TWO_SENSORS, policies=[policy])["aoi"], 2)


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
