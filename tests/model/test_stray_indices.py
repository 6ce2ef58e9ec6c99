"""A result is marked exactly where it depends on an index past the end of a table."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from aoi_jax.usercode.stray_indices import CheckedTrace

TABLE = np.array([3.0, 5.0, 4.0], np.float32)
INDICES = np.array([0, 4, 2, 3], np.int32)  # The second and the last are past the end.


def marked(function):
    trace = CheckedTrace(jax.make_jaxpr(function)(TABLE, INDICES))
    (result,) = trace.run([TABLE, INDICES])
    np.testing.assert_array_equal(result.value, jax.jit(function)(TABLE, INDICES))
    return np.asarray(result.all_marks()) > 0


def count_up(table, start):
    return lax.while_loop(lambda i: (i < 3) & (table[i] > 0), lambda i: i + 1, start)


def until_large(table, index):
    return lax.while_loop(lambda total: total < table[index], lambda total: total + 1, 0)


# Each takes a table and indices. They use 3, the true length, since the test lengthens the table.
READS = {
    "gather": lambda t, i: t[i],
    "one": lambda t, i: t[i[1]],
    "constant": lambda t, i: t[3],
    "within": lambda t, i: t[i[0]] + t[-1 + i[2]],
    "take": lambda t, i: jnp.take(t, i),
    "take_along_axis": lambda t, i: jnp.take_along_axis(t, i, 0),
    "vmap": lambda t, i: jax.vmap(lambda k: t[k])(i),
    "vmap_of_take": lambda t, i: jax.vmap(jnp.take, (None, 0))(t, i),
    "rows": lambda t, i: jnp.outer(jnp.arange(1.0, 3), t)[:, i],
    "two_axes": lambda t, i: jnp.outer(jnp.arange(1.0, 5), t)[jnp.arange(4), i],
    "where": lambda t, i: jnp.where(i < 3, t[i], 0),
    "wrong_where": lambda t, i: jnp.where(i <= 3, t[i], 0),
    "condition": lambda t, i: jnp.where(t[i] > 0, 1, 2),
    "capped": lambda t, i: t[jnp.minimum(i, 2)],
    "times_0": lambda t, i: (i < 3) * t[i],
    "and": lambda t, i: (i < 3) & (t[i] > 0),
    "or": lambda t, i: (i > 3) | (t[i] > 0),
    "sum": lambda t, i: t[i].reshape(2, 2).sum(axis=0),
    "sum_where": lambda t, i: t[i].sum(where=i < 3),
    "dot": lambda t, i: jnp.array([[1.0, 0, 2, 0], [0, 1, 1, 0]]) @ t[i],
    "cumsum": lambda t, i: t[i].cumsum(),
    "moved": lambda t, i: jnp.pad(jnp.roll(jnp.tile(t[i], 2)[::-1], 1), 1),
    "picked_again": lambda t, i: t[i][i[::2]],
    "overwritten": lambda t, i: t[i].at[i[2] - 1].set(0),
    "as_an_index": lambda t, i: jnp.arange(2)[(t[i] > 0).astype(int)],
    "argmax": lambda t, i: t[i].reshape(2, 2).argmax(axis=1),
    "elementwise": lambda t, i: jnp.arctan(t[i]) + jax.nn.relu(t[i]),
    "jit": lambda t, i: jnp.where(i < 4, jax.jit(lambda k: t[k])(i), 0),
    "cond": lambda t, i: lax.map(lambda k: lax.cond(k < 4, lambda: t[k], lambda: 0.0), i),
    "switch": lambda t, i: lax.switch((t[i[1]] > 0).astype(int), [lambda: 1, lambda: 2]),
    "scan": lambda t, i: lax.scan(lambda total, k: (total + t[k], total), 0.0, i)[1],
    "while": lambda t, i: count_up(t, i[0]),
    "while_under_vmap": lambda t, i: jax.vmap(until_large, (None, 0))(t, i),
    "grad": lambda t, i: jax.grad(lambda x: (x * t[i]).sum())(jnp.ones(4)),
}


@pytest.mark.parametrize("function", READS.values(), ids=READS)
def test_an_entry_is_marked_if_a_longer_table_could_change_it(function):
    low, high = (function(jnp.append(TABLE, jnp.full(2, more)), INDICES) for more in (-9.0, 9.0))
    np.testing.assert_array_equal(marked(function), low != high)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, i: t.at[i].get(mode="clip"), False),
        (lambda t, i: t.at[i[1]].get(mode="clip"), False),
        (lambda t, i: jnp.take(t, i, fill_value=0), False),
        (lambda t, i: t[jnp.take(i, i[1] - 3, mode="clip")], True),
        (lambda t, i: t[-i[1]], True),
        (lambda t, i: t[-i[3]], False),
        (lambda t, i: t.at[i].add(1), True),
        (lambda t, i: t.at[i[1]].set(1), True),
        (lambda t, i: t.at[i].add(i < 3), False),
        (lambda t, i: t.at[i].set(1, mode="drop"), False),
        (lambda t, i: jnp.where(i[1] < 3, t.at[i[1]].set(1), t), False),
        (lambda t, i: lax.dynamic_update_slice(t, t[:2], [i[2]]), True),
        (lambda t, i: jnp.bincount(i, length=2), False),
        (lambda t, i: jax.ops.segment_sum(i, i, 2), False),
        (lambda t, i: (i > 0).nonzero(size=1)[0], False),
        (lambda t, i: jnp.interp(9.0 * i, jnp.sort(t), t) + jnp.searchsorted(t, 9 * i), False),
    ],
)
def test_an_index_may_stray_on_purpose(function, expected):
    assert marked(function).any() == expected
