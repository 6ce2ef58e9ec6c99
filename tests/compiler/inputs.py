"""Seeded arrays that are rich in edge cases."""

import numpy as np

LANE_COUNT = 19  # it is odd, so the last vector is never full


def with_edge_cases(random, dtype, shape):
    """A random array in which about a quarter of the numbers are edge cases of their type."""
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
        if dtype.kind == "i":
            edges.append(-1)
    rare = random.choice(np.array(edges, dtype), shape)
    return np.where(random.random(shape) < 0.25, rare, usual.astype(dtype))
