"""List the values that a function's code names, without running it."""

import dis
import inspect
import itertools
from collections.abc import Iterable, Iterator, Mapping
from types import CellType, CodeType, ModuleType
from typing import Any, NamedTuple

from aoi_jax.config.code_lines import is_user_file
from aoi_jax.usercode.messages import Location

_UNKNOWN = object()


class Named(NamedTuple):
    """A constant, a variable or an attribute of one, at one place in the code."""

    value: Any
    location: Location
    is_called_bare: bool  # Whether it is called there, without any argument.


def _attribute(value: Any, name: str) -> Any:
    """Look an attribute up without running a property. Only a module may import it on demand."""
    look_up = getattr if isinstance(value, ModuleType) else inspect.getattr_static
    return _UNKNOWN if value is _UNKNOWN else look_up(value, name, _UNKNOWN)


def named_in_code(code: CodeType, variables: Mapping[str, Any]) -> Iterator[Named]:
    """Yield what some code names, and what the functions that are defined inside it do."""
    instructions = [each for each in dis.get_instructions(code) if each.opname != "PUSH_NULL"]
    value: Any = _UNKNOWN
    for instruction, following in itertools.pairwise(instructions):
        operation, argument = instruction.opname, instruction.argval
        if operation in ("LOAD_ATTR", "LOAD_METHOD"):
            value = _attribute(value, argument)
        elif operation in ("LOAD_CONST", "RETURN_CONST"):
            value = argument
        elif operation.startswith(("LOAD_FAST", "LOAD_DEREF", "LOAD_GLOBAL")):
            # Newer versions of Python can load two variables with one instruction.
            name = argument[-1] if isinstance(argument, tuple) else argument
            value = variables.get(name, _UNKNOWN)
        else:
            value = _UNKNOWN
        if isinstance(value, CodeType):
            yield from named_in_code(value, variables)
        elif value is not _UNKNOWN:
            line = instruction.positions and instruction.positions.lineno
            is_called_bare = following.opname in ("PRECALL", "CALL") and following.arg == 0
            yield Named(value, (code.co_filename, line), is_called_bare)


def named_by(functions: Iterable[Any], owner: Any) -> Iterator[Named]:
    """Yield what some methods of an object name, and what the user's helpers among that name."""
    pending = list(functions)
    visited = set()
    while pending:
        candidate = pending.pop(0)
        function = inspect.unwrap(candidate) if callable(candidate) else None
        if not inspect.isfunction(function) or function in visited:
            continue
        visited.add(function)
        code = function.__code__
        if not is_user_file(code.co_filename):
            continue
        if "super" in code.co_names:
            pending += [vars(parent).get(code.co_name) for parent in type(owner).__mro__]
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        enclosing = {name: cell.cell_contents for name, cell in cells if cell != CellType()}
        for named in named_in_code(code, function.__globals__ | enclosing | {"self": owner}):
            yield named
            pending.append(named.value)
