"""Find the traces that a config names, and read and fit each one once for all of its points."""

import contextlib
import contextvars
import hashlib
import numbers
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from aoi_jax.config import limits
from aoi_jax.config.traces import columns, parsing
from aoi_jax.config.traces.fitting import Trace, fit
from aoi_jax.config.units import format_bytes


class TraceArray:
    """An array that is given as a trace. In a config, a list would be taken for values by user."""

    def __init__(self, values: Any) -> None:
        self.column = columns.from_array(values)
        self.digest = hashlib.sha256(self.column.values.tobytes()).hexdigest()[:32]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TraceArray) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        name = f" called {self.column.name!r}" if self.column.name else ""
        return f"<array of {len(self.column.values)} values{name}, {self.digest}>"


class _Files(NamedTuple):
    folder: Path  # that of the config
    traces: dict[tuple[Any, ...], Trace]  # by the arguments of `load_trace`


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


def load_trace(
    source: Any,
    column: str | int | None = None,
    holds: str | None = None,
    header: bool | None = None,
) -> Trace:
    """Return the trace in a file or an array, with its fit. Bad input raises `ValueError`."""
    if isinstance(source, str | os.PathLike):
        source = os.fspath(source)
    elif column is not None or header is not None:
        key = "header" if column is None else "column"
        raise ValueError(f"is not a file, so it takes no '{key}'. Give just the column's values.")
    elif not isinstance(source, TraceArray):
        source = TraceArray(source)
    folder, traces = _current_files.get() or _Files(Path(), {})
    arguments = source, column, holds, header
    if arguments not in traces:
        if isinstance(source, TraceArray):
            traces[arguments] = fit(columns.successes(source.column, holds))
        else:
            text = _read_text(_find(source, folder), source)
            try:
                values = parsing.read_column(text, "" if column is None else str(column), header)
                traces[arguments] = fit(columns.successes(values, holds))
            except ValueError as error:
                raise ValueError(f"{source}:{error}") from None
    return traces[arguments]


def _find(name: str, folder: Path) -> Path:
    path = folder / os.path.expanduser(name)
    if os.path.exists(path):
        return path
    if os.path.exists(name):  # as for a path after `--set`
        return Path(name)
    fix = "Give its path from the config's folder, or an absolute one."
    raise ValueError(f"there is no file {os.path.abspath(path)}. {fix}")


def _read_text(path: Path, name: str) -> str:
    try:
        # The values are ASCII, so other bytes, as in a title or a note, need not be understood.
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            text = file.read(limits.MAX_TRACE_FILE_BYTES + 1)
    except OSError as error:
        fix = "Give the path of a text file."
        raise ValueError(f"{name} cannot be read ({error.strerror}). {fix}") from None
    if len(text) > limits.MAX_TRACE_FILE_BYTES:
        limit = format_bytes(limits.MAX_TRACE_FILE_BYTES)
        raise ValueError(
            f"{name} is larger than {limit}, which is the limit. Keep only one column."
        )
    if "\0" in text:
        fix = "Save it as CSV in UTF-8, which spreadsheets call 'CSV UTF-8'."
        raise ValueError(f"{name} is not a text file in UTF-8. {fix}")
    return text


def is_array_of_slots(value: Any) -> bool:
    """Return whether a value of `trace` holds slots, and not a file or a list with one by user."""
    if isinstance(value, list | tuple):
        return not value or isinstance(value[0], numbers.Number | np.bool_)
    return hasattr(value, "__array__")
