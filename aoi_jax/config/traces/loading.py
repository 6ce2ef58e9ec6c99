"""Find the traces that a config names, and read and fit each one once for all of its points."""

import contextlib
import contextvars
import numbers
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aoi_jax.config.traces.fitting import Trace, fit
from aoi_jax.config.traces.parsing import read_array, read_file


class _Files(NamedTuple):
    folder: Path  # that of the config
    traces: dict[tuple[str, Any], Trace]  # by the file's name and the column


# pydantic's validators cannot be given arguments, so they find the config's folder here.
_current_files: contextvars.ContextVar[_Files | None] = contextvars.ContextVar(
    "files", default=None
)


@contextlib.contextmanager
def beside(config_file: str) -> Iterator[None]:
    """Within this context, paths start at a config's folder, and no file is read twice."""
    token = _current_files.set(_Files(Path(config_file).parent, {}))
    try:
        yield
    finally:
        _current_files.reset(token)


def load_trace(source: Any, column: str | int | None = None) -> Trace:
    """Return the trace in a file or an array, with its fit. Bad input raises `ValueError`."""
    if not isinstance(source, str | os.PathLike):
        if column is not None:
            raise ValueError(
                "is not a file, so it takes no 'column'. Give just that column's values."
            )
        return source if isinstance(source, Trace) else fit(read_array(source))
    name = os.fspath(source)
    folder, traces = _current_files.get() or _Files(Path(), {})
    if (name, column) not in traces:
        path = folder / os.path.expanduser(name)
        if not os.path.exists(path) and os.path.exists(name):  # as for a path after `--set`
            path = Path(name)
        if not os.path.exists(path):
            fix = "Give its path from the config's folder, or an absolute one."
            raise ValueError(f"there is no file {os.path.abspath(path)}. {fix}")
        traces[name, column] = fit(read_file(path, column, name))
    return traces[name, column]


def is_array_of_slots(value: Any) -> bool:
    """Return whether a value of `trace` holds slots, and not a file or a list with one by user."""
    if isinstance(value, list | tuple):
        return not value or isinstance(value[0], numbers.Number | np.bool_)
    return hasattr(value, "__array__")
