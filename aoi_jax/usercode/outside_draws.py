"""Find random draws with NumPy or `random` in a method that JAX traces.

Such a draw happens once, as the method is traced, and the trace then holds it as a constant. A
generator that the method seeds itself is no mistake: it gives a constant in plain Python too.
"""

import pickle
import random
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from aoi_jax.compiler.runtime import trace_cache_scope
from aoi_jax.usercode.messages import Location, code_of
from aoi_jax.usercode.named_values import Named, named_by

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
_MAKERS = np.random.default_rng, np.random.RandomState, random.Random, random.SystemRandom
# Another thread may draw during one call, as a cluster's threads do, but not during all of these.
_REPEATS = 10


def _generator_of(named: Named) -> Any:
    """Return the generator that a value is, or is a method of, as `np.random.rand` is."""
    is_method = callable(named.value) and not isinstance(named.value, type)
    owner = getattr(named.value, "__self__", None) if is_method else named.value
    has_state = isinstance(owner, _GENERATORS) and not isinstance(owner, random.SystemRandom)
    return owner if has_state else None


def _state_of(generator: Any) -> bytes:
    """Return a generator's state, in a form that `==` compares."""
    return pickle.dumps(generator)


class DrawWatch:
    """Notes the state of the generators that a method can reach. Make it just before the call."""

    def __init__(self, owner: Any, method: str) -> None:
        self._code = code_of(owner, method)
        self._named = list(named_by([getattr(type(owner), method)], owner))
        global_ones = [np.random.rand.__self__, random.random.__self__]  # type: ignore[attr-defined]
        self._generators = {*global_ones, *filter(None, map(_generator_of, self._named))}
        self._before = self._states()

    def _states(self) -> dict[Any, bytes]:
        return {generator: _state_of(generator) for generator in self._generators}

    def _moved(self) -> set[Any]:
        """Return the generators that have moved since this was last asked."""
        before, self._before = self._before, self._states()
        return {generator for generator in before if before[generator] != self._before[generator]}

    def line_that_draws(self, call_again: Callable[[], Any], is_traced: bool) -> Location | None:
        """After the call, return where the method draws, or None if it does not."""
        for named in self._named:
            if named.is_called_bare and any(named.value is maker for maker in _MAKERS):
                return named.location  # Without a seed, a generator differs each time.

        def call() -> None:
            call_again()

        moved = self._moved()
        for _ in range(_REPEATS if moved else 0):
            # A trace of its own keeps this call out of the caller's trace, and so out of its key.
            with trace_cache_scope(uuid.uuid4()):
                (jax.make_jaxpr(call) if is_traced else call)()
            if not (moved := moved & self._moved()):
                break
        if not moved:
            return None
        lines = [named.location for named in self._named if _generator_of(named) in moved]
        return lines[0] if lines else (self._code.co_filename, self._code.co_firstlineno)
