"""A cache in memory, for results that several threads may ask for at once."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from aoi_jax.storage import source_version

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
        key = source_version.running(), key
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
