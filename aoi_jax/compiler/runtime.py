"""How the package calls JAX, without touching JAX's global options."""

import functools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

# Other back ends ignore these.
# Never add `xla_cpu_copy_insertion_use_region_analysis`: with it, some loops give wrong results.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
# XLA drops options without notice and refuses unknown ones, so newer releases get its defaults.
_FIRST_UNTUNED_JAX = (0, 13)
# JAX remembers what it has traced of a function, and so misses a global that has changed since.
# Within `trace_generation(value)` it only remembers what it has traced under the same value.
trace_generation = jax.make_user_context()


def tuned_jit(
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


@contextmanager
def default_options() -> Iterator[None]:
    """Suspend, in this thread, the strict checks that a user may have turned on for their own code.

    The package relies on NumPy's broadcasting and promotion, and uses NaN and infinity on purpose.
    It also works as a decorator.
    """
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def with_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Allow 64-bit arrays during the call, in this thread only."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with default_options(), jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped


def on_the_cpu() -> AbstractContextManager[Any]:
    """Compute on the CPU within this context and thread, unless JAX was told not to start it."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:
        return nullcontext()


def on_cpu_in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """For a search that makes many small calls in float64 and reads each result. A GPU would only
    keep it waiting."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with on_the_cpu():
            return function(*args, **kwargs)

    return with_float64(wrapped)


_forks = {"jax_was_running": False, "lost_its_threads": False}


def _before_a_fork() -> None:
    # JAX has no public way to ask this. If a release drops this one, assume the worst.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forks["jax_was_running"] = getattr(bridge, "backends_are_initialized", lambda: True)()


def _in_the_child() -> None:
    _forks["lost_its_threads"] = _forks["jax_was_running"]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_a_fork, after_in_child=_in_the_child)


def is_forked_from_jax() -> bool:
    """Then XLA's threads stayed behind in the parent, and any call of JAX would wait for ever."""
    return _forks["lost_its_threads"]
