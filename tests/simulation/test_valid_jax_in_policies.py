"""What runs under plain `jax.jit` runs as a policy, and picks whom plain JAX would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import aoi_jax
from tests.systems import aoi, config

SENSORS = config(1, 20, aoi(0.5, count=3), slots=60, warmup=0, replicas=1)
USERS = np.arange(3)


def what_if(age):
    return -jax.vmap(lambda k: age.at[k].set(0).sum())(jnp.arange(len(age)))


def two_slots_ahead(age):
    def total(first, second):
        return (age.at[first].set(0) + 1).at[second].set(0).sum() - age[first]

    return -jax.vmap(jax.vmap(total, (None, 0)), (0, None))(USERS, USERS).min(axis=1)


def bisection(age):
    def halve(ends):
        low, high = ends
        middle = (low + high) // 2
        is_above = jnp.maximum(age - middle, 0).sum() > 3
        return lax.cond(is_above, lambda: (middle, high), lambda: (low, middle))

    level, _ = lax.while_loop(lambda ends: ends[1] - ends[0] > 1, halve, (0, age.max() + 1))
    return (age - level) % 4


def cond_of_two_widths(age):
    return lax.cond(age[0] > 3, lambda: age, lambda: jnp.arange(3)) + lax.cond(
        age[1] > 2, lambda: age.argmax(), lambda: age[0]
    )


def switch_of_two_widths(age):
    branches = [lambda: jnp.float32(age), lambda: jnp.linspace(0, 1, 3), lambda: -jnp.sqrt(age)]
    return lax.switch(age.argmax(), branches)


def scan_of_two_widths(age):
    def add(total, user):
        return total + age[user] + user, total % 5

    return lax.scan(add, age[0], jnp.arange(3))[1]


def while_of_two_widths(age):
    def halve(carried):
        steps, left = carried
        return steps + (left > 1).sum(), left * jnp.full(3, 0.5)

    steps, left = lax.while_loop(lambda c: c[1].max() > 1, halve, (age[0], jnp.float32(age)))
    return left + (steps % 3 == USERS)


def while_under_vmap(age):
    def collatz(carried):
        steps, number = carried
        return steps + 1, jnp.where(number % 2, 3 * number + 1, number // 2)

    return jax.vmap(lambda one: lax.while_loop(lambda c: c[1] > 1, collatz, (0, one))[0])(age)


def cond_under_vmap(age):
    table = jnp.array([4, 1, 3])
    return jax.vmap(lambda one: lax.cond(one < 3, lambda: table[one], lambda: one))(age)


@jax.custom_jvp
def square(x):
    return x * x


square.defjvp(lambda primals, tangents: (square(*primals), jnp.array([1.0, 3, 2]) * tangents[0]))


def own_derivative(age):
    return square(jnp.float32(age)) + jax.grad(lambda x: square(x).sum())(jnp.float32(age))


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, x), lambda x, tangent: (tangent * x * jnp.ones(3),))


def own_reverse_derivative(age):
    return jax.grad(lambda x: jax.checkpoint(doubled)(x)[USERS].sum())(jnp.float32(age))


def strict_operations(age):
    return lax.select(age > 2, lax.add(age, jnp.arange(3)), lax.max(age, jnp.ones(3, int)))


def bits_of_floats(age):
    return lax.bitcast_convert_type(age * jnp.ones(3), jnp.int32) % 7 + age


def loop_over_a_table(age):
    def relax(step, values):
        return values.at[step % 3].max(values[(step + 1) % 3] - step)

    return lax.associative_scan(jnp.add, lax.fori_loop(0, age.max(), relax, age)) % 4


def library_functions(age):
    counts = jnp.bincount(age, length=4)[jnp.minimum(age, 3)]
    rank = jnp.zeros(3, int).at[jnp.argsort(age)].set(jnp.arange(3))
    return counts + rank + (age > jnp.median(age)) + jnp.unique(age, size=3, fill_value=0) % 2


def linear_algebra(age):
    return jnp.round(jnp.linalg.solve(jnp.eye(3) / 4, age[USERS] + 0.0) + jnp.fft.fft(age).real[0])


def mutable_array(age):
    counts = jax.new_ref(jnp.zeros(3, int))
    counts[age.argmin()] += 3
    return counts[...] + age[USERS]


SLOW = [
    two_slots_ahead,
    cond_of_two_widths,
    switch_of_two_widths,
    scan_of_two_widths,
    while_of_two_widths,
    while_under_vmap,
    cond_under_vmap,
    own_derivative,
    own_reverse_derivative,
    strict_operations,
    bits_of_floats,
    loop_over_a_table,
    library_functions,
    linear_algebra,
    mutable_array,
]


def policy_of(function, **methods):
    def step(self, system, seen, memory):
        return aoi_jax.Priorities(aoi=function(seen.age)), memory

    return type("Mine", (aoi_jax.Policy,), {"step": step, **methods})()


def assert_picks_as_plain_jax(policy, function):
    path = aoi_jax.trace(SENSORS, policy, slots=60)
    with jax.enable_x64(False):
        expected = [jax.jit(function)(age).argmax() for age in path["age"].values]
    np.testing.assert_array_equal(path["picked"].values.argmax(axis=1), expected)
    assert len(np.unique(expected)) > 1
    return path


@pytest.mark.parametrize(
    "function", [what_if, bisection, *(pytest.param(f, marks=pytest.mark.slow) for f in SLOW)]
)
def test_a_policy_picks_whom_plain_jax_would(function):
    assert_picks_as_plain_jax(policy_of(function), function)


@pytest.mark.slow
@pytest.mark.parametrize("function", [what_if, bisection, while_under_vmap, scan_of_two_widths])
def test_xla_runs_such_a_policy_too(function):
    ages = assert_picks_as_plain_jax(policy_of(function), function)["age"]
    results = aoi_jax.run(SENSORS, policies=[policy_of(function)], backend="xla")
    assert results["aoi"].item() == pytest.approx(ages.mean())


@pytest.mark.slow
def test_the_other_methods_can_mix_widths_too():
    def prepare(self, system):
        bisection(jnp.arange(3, dtype=jnp.int32))
        return self

    policy = policy_of(
        what_if,
        prepare=prepare,
        init=lambda self, system: bisection(jnp.arange(3, dtype=jnp.int32)),
        start_frame=lambda self, system, seen, memory: memory + bisection(seen.age),
    )
    assert_picks_as_plain_jax(policy, what_if)


def test_a_policy_keeps_64_bits_if_it_can():
    """In float32, adding an age to 1e10 would change nothing."""
    policy = policy_of(lambda age: (jnp.full(3, 1e10) + age) - 1e10)
    assert_picks_as_plain_jax(policy, lambda age: age)
