"""Call a method of a researcher's policy or model, and say in one line what went wrong."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from aoi_jax.config.code_lines import one_line_summary, user_line
from aoi_jax.errors import InputError, NotConverged
from aoi_jax.usercode.messages import message
from aoi_jax.usercode.outside_draws import DrawWatch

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


class Interface(NamedTuple):
    """What the messages say of one method.

    Attributes:
        parameters: The list that the method should have, such as "self, system".
        is_traced: Whether it is called while JAX traces it.
        if_it_draws: The problem and its fix if it draws with NumPy or `random`. If this is empty,
            it may draw.
        explain: Says what an error means for this method, or returns None.
    """

    parameters: str
    is_traced: bool
    if_it_draws: str
    explain: Callable[[Exception], str | None]


def _explain(error: Exception) -> str:
    for error_type, explanation in _TRACING_ERRORS.items():
        if isinstance(error, error_type):
            return explanation
    return f"{one_line_summary(error)}. Fix that line."


def _check_signature(owner: Any, method: str, arguments: tuple[Any, ...], parameters: str) -> None:
    """Raise an InputError if a method cannot be called with these arguments."""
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


def call(owner: Any, method: str, interface: Interface, *arguments: Any) -> Any:
    """Call a method, and turn any error but a solver's `NotConverged` into an `InputError`."""

    def run() -> Any:
        return getattr(owner, method)(*arguments)

    draws = DrawWatch(owner, method) if interface.if_it_draws else None
    try:
        returned = run()
        line = draws.line_that_draws(run, interface.is_traced) if draws else None
    except (InputError, NotConverged):
        raise
    except Exception as error:
        _check_signature(owner, method, arguments, interface.parameters)
        text = interface.explain(error) or _explain(error)
        raise InputError(message(owner, method, text, user_line(error))) from None
    if line:
        raise InputError(message(owner, method, interface.if_it_draws, line))
    return returned
