"""Random programs, with nested loops and updates in place, give what XLA gives.

Results are read long after they are made, and by many readers, so an array that is overwritten too
soon shows. Floats only meet operations that XLA and the compiler round alike.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.compiler.harness import assert_like_xla
from tests.compiler.inputs import COUNT, awkward
from tests.systems import slow

SHAPES = (), (3,), (6,), (2, 3), (3, 6)  # some fit in registers, and some do not
DTYPES = "i4", "f4", "?", "u1", "i8"


class Writer:
    """Adds random operations to a pool of arrays, as JAX traces it."""

    def __init__(self, seed, pool, depth=0):
        self.random, self.pool, self.depth = np.random.default_rng(seed), list(pool), depth

    def one_of(self, choices):
        return choices[self.random.integers(len(choices))]

    def any_array(self, least_rank=0):
        fitting = [x for x in self.pool if x.ndim >= least_rank]
        return self.one_of(fitting[-4:] if self.random.random() < 0.6 else fitting)

    def array(self, shape, dtype):
        alike = [x for x in self.pool if x.shape == shape]
        x = self.one_of(alike) if alike and self.random.random() < 0.8 else self.any_array()
        return (x if x.shape == shape else jnp.resize(x, shape)).astype(dtype)

    def like(self, x):
        return self.array(x.shape, x.dtype)

    def index(self, shape=()):
        return self.array(shape, "i4")

    def elementwise(self):
        x = self.any_array()
        ops = [jnp.maximum, jnp.minimum, jnp.less, jnp.not_equal]
        ops += [jnp.bitwise_xor] * (x.dtype.kind != "f")
        ops += [jnp.add, jnp.subtract, jnp.multiply, lax.div, lax.rem] * (x.dtype.kind in "iu")
        ops += [lax.shift_left, lax.shift_right_arithmetic] * (x.dtype.kind in "iu")
        ops += [lambda x, y: jnp.where(self.array(x.shape, "?"), x, y)] * 2
        ops += [lambda x, y: x.astype(self.one_of(DTYPES))]
        return [self.one_of(ops)(x, self.like(x))]

    def view(self):
        x = self.any_array(1)
        ops = [jnp.flip, jnp.transpose, jnp.ravel, lambda x: x[-1], lambda x: x[self.index()]]
        ops += [lambda x: x[self.index((3,))], lambda x: jnp.concatenate([x[1:], self.like(x)[:1]])]
        return [self.one_of(ops)(x)]

    def reduction(self):
        x = self.any_array(1)
        ops = [jnp.max, jnp.min, jnp.argmax, jnp.sort]
        ops += [jnp.sum, jnp.cumsum] * (x.dtype.kind != "f")
        return [self.one_of(ops)(x, self.random.integers(x.ndim))]

    def update(self):
        x = self.any_array(1)
        row, mode = self.array(x.shape[1:], x.dtype), self.one_of(["drop", "clip"])
        ops = [
            lambda: x.at[self.index()].set(row, mode=mode),
            lambda: x.at[self.index((3,))].max(row, mode=mode),
            lambda: lax.dynamic_update_index_in_dim(x, row, self.index(), 0),
            lambda: x.at[1:].set(self.like(x)[:-1]),
        ]
        return [self.one_of(ops)()]

    def nested(self):
        """A function from some arrays to others like them, that reads the pool too."""
        seed, pool, depth = self.random.integers(2**32), list(self.pool), self.depth + 1

        def body(carried):
            inner = Writer(seed, [*pool, *carried], depth)
            inner.write(4)
            if inner.random.random() < 0.3:
                return [inner.like(x) for x in carried]
            alike = ([y for y in inner.pool if jax.typeof(y) == jax.typeof(x)] for x in carried)
            return [inner.one_of(choices[-2:]) for choices in alike]

        return body

    def control_flow(self):
        carried = [self.any_array() for _ in range(self.random.integers(1, 4))]
        body, other, whole = self.nested(), self.nested(), self.any_array(1)
        index = self.index()

        def change_row(n, whole):
            row = lax.dynamic_index_in_dim(whole, n, keepdims=False)
            (row,) = lax.fori_loop(0, 2, lambda _, x: other(x), [row])
            return lax.dynamic_update_index_in_dim(whole, row, n, 0)

        ops = [
            lambda: lax.cond(index % 2 == 0, body, other, carried),
            lambda: lax.fori_loop(0, 3, lambda _, x: body(x), carried),
            lambda: lax.fori_loop(0, index % 4, lambda _, x: body(x), carried),
            lambda: lax.scan(lambda x, row: (body(x), other([row])), carried, whole)[1],
            lambda: [lax.fori_loop(0, len(whole), change_row, whole)],
        ]
        return self.one_of(ops)()

    def write(self, steps):
        kinds = [self.elementwise] * 4 + [self.view, self.update] * 2 + [self.reduction]
        kinds += [self.control_flow] * (3, 1, 0)[self.depth]
        for _ in range(steps):
            self.pool += self.one_of(kinds)()


def generated(seed):
    random = np.random.default_rng(seed)
    shared = [awkward(random, random.choice(DTYPES), shape) for shape in SHAPES]
    varying = [awkward(random, random.choice(DTYPES), (*shape, COUNT)) for shape in SHAPES]

    def function(shared, varying):
        writer = Writer(seed, [*shared, *varying])
        writer.write(16)
        return [x for x in writer.pool[2 * len(SHAPES) :] if writer.random.random() < 0.5]

    return function, shared, varying


@pytest.mark.parametrize("seed", [*range(5), *map(slow, range(5, 60))])
def test_a_generated_program(seed):
    lanes = [(1, 8), (2, 16), (4, "gpu"), (8, "gpu")][seed % 4]
    assert_like_xla(*generated(seed), lanes)
