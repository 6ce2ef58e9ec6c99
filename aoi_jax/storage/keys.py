"""Keys for the store and for every cache.

A result is keyed by the code and the data that computed it. Callers supply the data and, for a
user's own policy, its traced program. This module adds the version of the package's own code.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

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


Result = TypeVar("Result")


class Memo:
    """A cache in memory of the `size` results that were used most recently.

    Unlike with `functools.lru_cache`, threads that ask for the same key at the same time compute
    its result only once.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        # Each thread also keeps the entry that it used last, in case other threads evict it.
        self._latest = threading.local()
        # An entry is a lock for computing the result, and a list that holds it once it is known.
        self._entries: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Return the result for a key, and call `compute` for it if it is not in the cache."""
        key = *code_version(), key
        latest = getattr(self._latest, "entry", {})
        with self._lock:
            entry_if_missing = latest.get(key, (threading.Lock(), []))
            entry = self._entries.setdefault(key, entry_if_missing)
            self._latest.entry = {key: entry}
            self._entries.move_to_end(key)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        # Only this entry is locked during the computation, so other keys need not wait for it.
        entry_lock, result = entry
        with entry_lock:
            if not result:
                result.append(compute())
        return result[0]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._latest = threading.local()
