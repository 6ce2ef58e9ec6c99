"""Keys for the store and for every cache.

A result is keyed by the code and the data that computed it. Callers supply the data and, for a
user's own policy, its traced program. This module adds the version of the package's own code.
"""

import hashlib
from typing import Any

import jax
import numpy as np

from aoi_jax.storage import source_version

# Raise this in a release that changes any result, so that results stored before are not reused.
NUMERICS_VERSION = 1


def digest(*trees: Any) -> str:
    """Hash the arrays and plain values in some nested containers, alike in every process.

    Only those values and their order count. The containers, and any None in them, do not.
    """
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            hasher.update(f"{leaf.dtype.str}{leaf.shape}".encode() + np.asarray(leaf).tobytes())
        else:
            hasher.update(repr(leaf).encode() + b"\0")
    return hasher.hexdigest()[:32]


def code_version() -> tuple[int | str, ...]:
    """Return the part of a key that stands for the package's code.

    Releases with the same `NUMERICS_VERSION` share their results. Source code that has been edited
    adds its own hash, so it shares none.
    """
    if source_version.is_verified():
        return (NUMERICS_VERSION,)
    return NUMERICS_VERSION, source_version.running()


def key_for(*parts: Any) -> str:
    """Return the key of a result that the package computes from some arrays and plain values."""
    return digest(*code_version(), *parts)
