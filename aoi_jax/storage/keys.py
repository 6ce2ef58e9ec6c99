"""Keys for the store and for every cache.

A result is keyed by the code and the data that computed it. Callers supply the data and, for a
user's own policy, its traced program. This module adds the version of the package's own code.
"""

import hashlib
from typing import Any

import jax
import numpy as np

from aoi_jax.storage import source_version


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


def key_for(*parts: Any) -> str:
    """Return the key of a result that the package computes from some arrays and plain values."""
    return digest(source_version.running(), *parts)
