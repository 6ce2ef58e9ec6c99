"""Seeded arrays that are rich in edge cases."""

import numpy as np

COUNT = 19  # of lanes in all, which fills no vector evenly


def awkward(random, dtype, shape):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return random.random(shape) < 0.5
    if dtype.kind == "f":
        # Quarters add up exactly in any order.
        usual = random.integers(-40, 41, shape) / 4
        edges = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0]
    else:
        info = np.iinfo(dtype)
        usual = random.integers(max(info.min, -9), 13, shape)
        edges = [info.min, info.min + 1, info.max, info.max - 1, 0, 1, info.bits, info.bits - 1]
        edges += [-1] * (dtype.kind == "i")
    rare = random.choice(np.array(edges, dtype), shape)
    return np.where(random.random(shape) < 0.25, rare, usual.astype(dtype))
