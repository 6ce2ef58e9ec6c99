"""How the package compiles and remembers, without touching JAX's global options."""

import dataclasses
import functools
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

# Other back ends ignore these.
# Never add `xla_cpu_copy_insertion_use_region_analysis`: with it, some loops give wrong results.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# XLA drops options without notice and refuses unknown ones, so newer releases get its defaults.
_FIRST_UNTUNED_JAX = (0, 13)


def kernel(
    function: Callable[..., Any], *, one_core: bool = False, meets_nan: bool = False, **options: Any
) -> Any:
    """`jax.jit` for an outermost function, with our compiler options.

    `one_core` is for kernels that run on every core at once, where splitting their loops only
    costs. Unless a kernel `meets_nan`, its minima and maxima take a quicker form that drops NaN.
    """
    tuning: dict[str, Any] = _CPU_OPTIONS | {"xla_cpu_enable_fast_min_max": not meets_nan}
    if one_core:
        tuning["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    is_tuned = jax.__version_info__ < _FIRST_UNTUNED_JAX
    return jax.jit(function, compiler_options=tuning if is_tuned else None, **options)


def with_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Allow 64-bit arrays during the call, in this thread only."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def on_the_cpu() -> AbstractContextManager[Any]:
    """Compute on the CPU within this context and thread, unless JAX was told not to start it."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return nullcontext()


def small_calls(function: Callable[P, T]) -> Callable[P, T]:
    """For a search that makes many small calls in float64 and reads each result. A GPU would only
    keep it waiting."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with on_the_cpu():
            return function(*args, **kwargs)

    return with_float64(wrapped)


def stack(trees: Sequence[Any]) -> Any:
    """One pytree of host arrays, which lead with an axis over some alike ones."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def digest(*trees: Any) -> str:
    """A hash of the arrays and plain values in some pytrees that is the same in every process."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            state.update(f"{leaf.dtype.str}{leaf.shape}".encode() + np.asarray(leaf).tobytes())
        else:
            state.update(repr(leaf).encode() + b"\0")
    return state.hexdigest()[:32]


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Part:
    """Makes each subclass a frozen dataclass and a pytree.

    An Equinox module would do, but it takes 50 us to call a method of one, and a sweep has many.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


class Memo:
    """The last few results by key. Unlike with `lru_cache`, threads compute each only once."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._lock = threading.Lock()
        self._latest = threading.local()  # many threads would push out each other's entries
        self._entries: OrderedDict[Hashable, tuple[threading.Lock, list[Any]]] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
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
