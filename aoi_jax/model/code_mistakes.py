"""What the messages about a researcher's own policy and own model have in common.

Each message names the class, the method and the line, and suggests a fix.
"""

import dis
import inspect
from typing import Any

import jax

from aoi_jax.config.code_lines import describe_line, one_line_summary
from aoi_jax.errors import InputError

Location = tuple[str, int | None]  # A file, and a line in it.

# While JAX traces a method, its arrays are placeholders without values. These errors come from
# code that needs a value. The first match is used, so a subclass must come before its parent.
_TRACED = "a value that is only known as the run goes"
_TRACING_ERRORS: dict[type, str] = {
    jax.errors.TracerBoolConversionError: f"if, and, or, min and max cannot take {_TRACED}."
    " Use jnp.where(condition, a, b), &, | or jnp.minimum.",
    jax.errors.TracerArrayConversionError: f"NumPy cannot take {_TRACED}. Use jax.numpy for the"
    " call, or jnp.asarray for an array that it indexes.",
    jax.errors.TracerIntegerConversionError: f"a list or range cannot take {_TRACED}. Index a"
    " jnp array, or use jax.lax.fori_loop.",
    jax.errors.ConcretizationTypeError: f"this needs a plain number, and has {_TRACED}. Keep it"
    " an array, or annotate the field as an int.",
    jax.errors.NonConcreteBooleanIndexError: "a mask cannot change an array's length in a run."
    " Use jnp.where(mask, values, 0).",
}


def explain_error(error: Exception) -> str:
    """Say what an error in a traced method means, and how to fix it."""
    for error_type, explanation in _TRACING_ERRORS.items():
        if isinstance(error, error_type):
            return explanation
    return f"{one_line_summary(error)}. Fix that line."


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


def check_signature(owner: Any, method: str, arguments: tuple[Any, ...], parameters: str) -> None:
    """Raise an InputError if a method cannot be called with these arguments.

    `parameters` is the list that the method should have, such as "self, system".
    """
    function = getattr(type(owner), method)
    if not inspect.isfunction(function):
        return
    if not isinstance(inspect.getattr_static(owner, method), staticmethod):
        arguments = owner, *arguments
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        location = function.__code__.co_filename, function.__code__.co_firstlineno
        fix = f"Define it as {method}({parameters})."
        raise InputError(message(owner, method, fix, location)) from None
