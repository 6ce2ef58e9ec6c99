"""What the messages about a researcher's own policy and own model have in common.

Each message names the class, the method and the line, and suggests a fix.
"""

import dis
import inspect
from typing import Any

from aoi_jax.config.code_lines import describe_line

Location = tuple[str, int | None]  # A file, and a line in it.


def code_of(owner: Any, method: str) -> Any:
    """Return a method's code object, or None if it is not a Python function."""
    return getattr(inspect.unwrap(getattr(owner, method)), "__code__", None)


def return_lines(code: Any) -> set[int]:
    """Return the lines at which a function can return."""
    return {
        instruction.positions.lineno or 0
        for instruction in dis.get_instructions(code)
        if instruction.opname.startswith("RETURN") and instruction.positions
    }


def message(owner: Any, method: str, text: str, location: Location | None = None) -> str:
    """Put the class, the method and a line before a text. The default line is the last `return`."""
    if location is None and (code := code_of(owner, method)):
        location = code.co_filename, max(return_lines(code), default=code.co_firstlineno)
    where = f"{describe_line(*location)}: " if location else ""
    return f"{type(owner).__name__}.{method}: {where}{text}"
