"""Keys for the store and for every cache.

A result is keyed by the code and the data that computed it. Callers give the data, and the traced
program of a user's own policy. The package's own code is added here.
"""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from aoi_jax.storage import source_version

T = TypeVar("T")
NUMERICS_VERSION = 1  # raise it in a release that alters results, so that none is reused


def digest(*trees: Any) -> str:
    """A hash of the arrays and plain values in some pytrees that is the same in every process."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            state.update(f"{leaf.dtype.str}{leaf.shape}".encode() + np.asarray(leaf).tobytes())
        else:
            state.update(repr(leaf).encode() + b"\0")
    return state.hexdigest()[:32]


def code_version() -> tuple[int | str, ...]:
    """Releases with the same numerics version share their results. An edited source shares none."""
    if source_version.is_verified():
        return (NUMERICS_VERSION,)
    return NUMERICS_VERSION, source_version.running()


def key_for(*parts: Any) -> str:
    """The key of a result that the package computes from some arrays and plain values."""
    return digest(*code_version(), *parts)


class Memo:
    """The last few results by key. Unlike with `lru_cache`, threads compute each only once."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        # Each thread also keeps its last entry, which the other threads might evict.
        self._latest = threading.local()
        self._entries: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        key = *code_version(), key
        latest = getattr(self._latest, "entry", {})
        with self._lock:
            lock, result = self._entries.setdefault(key, latest.get(key, (threading.Lock(), [])))
            self._latest.entry = {key: (lock, result)}
            self._entries.move_to_end(key)
            if len(self._entries) > self._size:
                self._entries.popitem(last=False)
        with lock:
            if not result:
                result.append(compute())
        return result[0]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self._latest = threading.local()
