"""Mistakes of a policy that raise no error in JAX are refused, and code like them is not."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import aoi_jax
from aoi_jax import Priorities
from tests.systems import aoi, config, deadline, slow

# Serving the oldest gives the ages 1, 2 and 3 in every slot.
SENSORS = config(1, 100, aoi(1, count=3), slots=300, warmup=30, replicas=2)
GENERATOR = np.random.default_rng(0)
CALLS = itertools.count()


def policy_of(priorities, **methods):
    def step(self, system, seen, memory):
        choice = priorities(seen)
        return choice if isinstance(choice, tuple) else Priorities(aoi=choice), memory

    return type("Mine", (aoi_jax.Policy,), {"step": step, **methods})()


def refusal(policy, settings=SENSORS, **options):
    with pytest.raises(aoi_jax.InputError) as caught:
        aoi_jax.run(settings, policies=[policy], **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


DRAWS = "draws with NumPy or `random`"
POSITION = "position of one user as the priority of all 3 aoi users"
PAST_THE_END = "depends on an index past the end of an array of"


@pytest.mark.parametrize(
    ("priorities", "expected"),
    [
        (lambda seen: np.random.uniform(size=3), DRAWS),
        (lambda seen: seen.age * (random.random() < 2), DRAWS),
        (lambda seen: seen.age * (GENERATOR.random() < 2), DRAWS),
        (lambda seen: seen.age * (np.random.default_rng().random() < 2), DRAWS),
        (lambda seen: jax.jit(lambda age: age * np.random.rand())(seen.age), DRAWS),
        (lambda seen: jnp.argmax(seen.age), POSITION),
        (lambda seen: (-seen.age).argmin().astype(float) + 1, POSITION),
        (lambda seen: jnp.argsort(seen.age)[-1], POSITION),
        (lambda seen: jax.lax.top_k(seen.age, 1)[1], POSITION),
        (lambda seen: jnp.where(seen.last_idle, 0, seen.age.argmax()), POSITION),
        (lambda seen: jax.random.categorical(seen.key, jnp.log(seen.age)), POSITION),
        (lambda seen: jax.random.choice(seen.key, 3), POSITION),
        (lambda seen: seen.frame % 3, POSITION),
        (lambda seen: jnp.array([1.0, 2.0])[seen.age - 1], f"{PAST_THE_END} 2 entries"),
        slow(lambda seen: seen.age * seen.age[3], f"{PAST_THE_END} 3 entries"),
        slow(lambda seen: seen.age.at[seen.age.argmax() + 3].set(9), "loses the write"),
        slow(lambda seen: Priorities(1).only(jnp.ones(2, bool)[seen.age]), PAST_THE_END),
        slow(lambda seen: Priorities(seen.age).using(jnp.zeros(2, int)[seen.age]), PAST_THE_END),
    ],
)
def test_a_mistake_is_refused_with_its_class_and_line(priorities, expected):
    message = refusal(policy_of(priorities))
    line = priorities.__code__.co_firstlineno
    assert message.startswith(f"Mine.step: test_silent_policy_mistakes.py:{line} `")
    assert expected in message.rpartition("`: ")[2]


def test_a_step_that_differs_from_call_to_call_is_refused():
    assert "something else each time" in refusal(policy_of(lambda seen: seen.age + next(CALLS)))


@pytest.mark.parametrize(
    "priorities",
    [
        lambda seen: jnp.where(seen.age < 3, jnp.array([1, 2])[seen.age - 1], seen.age),
        lambda seen: seen.age + np.random.default_rng(1).random(3) / 2,
        slow(lambda seen: jnp.arange(3) == seen.age.argmax()),
        slow(lambda seen: seen.age - seen.age.argmax()),
        slow(lambda seen: jnp.arange(4).at[seen.age + 1].get(mode="clip") + seen.age),
        slow(lambda seen: Priorities(jnp.ones(1)[3 * (seen.age < 3)]).only(seen.age >= 3)),
    ],
)
def test_valid_code_like_it_serves_the_oldest(priorities):
    assert aoi_jax.run(SENSORS, policies=[policy_of(priorities)])["aoi"].mean() == 2


@pytest.mark.slow
def test_the_value_at_an_argmax_is_a_valid_priority_for_a_kind():
    settings = config(1, 9, aoi(1, count=3), deadline(1, 0, 1), slots=90, warmup=0, replicas=1)
    at_argmax, largest = (
        aoi_jax.trace(settings, policy_of(priorities))["picked"]
        for priorities in (
            lambda seen: Priorities(seen.age[seen.age.argmax()], 3),
            lambda seen: Priorities(jnp.full(3, seen.age.max()), 3),
        )
    )
    np.testing.assert_array_equal(at_argmax, largest)


@pytest.mark.slow
def test_numpy_may_draw_before_the_run():
    def step(self, system, seen, memory):
        return Priorities(aoi=seen.age + memory), memory

    policy = policy_of(None, step=step, init=lambda self, system: np.random.rand(3) / 2)
    assert aoi_jax.run(SENSORS, policies=[policy])["aoi"].mean() == 2


def by_frame(seen):
    return seen.age + jnp.zeros(5000)[seen.frame]


@pytest.mark.parametrize("backend", ["auto", slow("xla")])
def test_an_index_that_strays_late_in_a_run_is_refused(backend):
    policy = policy_of(by_frame)
    just_enough = SENSORS | {"slots": 4970}
    assert aoi_jax.run(just_enough, policies=[policy], backend=backend)["aoi"].mean() == 2
    assert "5000 entries" in refusal(policy, SENSORS | {"slots": 4971}, backend=backend)


@pytest.mark.slow
def test_an_index_that_strays_only_in_the_warm_up_is_refused():
    policy = policy_of(lambda seen: seen.age + jnp.zeros(2)[2 * (seen.frame == 500)])
    assert PAST_THE_END in refusal(policy, SENSORS | {"warmup": 1000})


@pytest.mark.slow
def test_an_index_that_strays_at_a_high_age_is_refused_wherever_the_policy_runs():
    policy = policy_of(lambda seen: jnp.arange(80)[seen.age])
    settings = config(1, 100, aoi(1), slots=200, warmup=0)
    never_delivers = config(1, 100, aoi(0), slots=200, warmup=0)
    assert aoi_jax.run(settings, policies=[policy])["aoi"].mean() == 1
    assert "80 entries" in refusal(policy, settings | {"sweep": {"users.a.channel.p": [1, 0.01]}})
    with pytest.raises(aoi_jax.InputError, match="80 entries"):
        aoi_jax.trace(never_delivers, policy, slots=90)
    with pytest.raises(aoi_jax.InputError, match="80 entries"):
        aoi_jax.action_table(never_delivers, policy)


@pytest.mark.slow
def test_an_index_that_strays_into_the_memory_is_refused():
    policy = policy_of(
        lambda seen: seen.age,
        init=lambda self, system: jnp.zeros(3),
        start_frame=lambda self, system, seen, memory: memory.at[seen.age].add(1),
    )
    assert refusal(policy).startswith("Mine.start_frame: ")


@pytest.mark.slow
def test_a_choice_that_goes_out_of_range_late_is_refused():
    late_way = policy_of(lambda seen: Priorities(seen.age).using(aoi=seen.frame // 200))
    assert "gives action 1 to the aoi user at position 0" in refusal(late_way)
    growing = policy_of(lambda seen: seen.frame / 200 * jnp.ones(3))
    assert "gives 1.005 to one of the aoi" in refusal(growing, SENSORS | {"access": "random"})
