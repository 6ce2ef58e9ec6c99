"""Call the methods of a user's policy, and say in one line what is wrong with them.

Each message names the class, the method and the line, and suggests a fix.
"""

import dis
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from aoi_jax.compiler.frozen_trace import is_random_key
from aoi_jax.config.schema.values import suggest
from aoi_jax.errors import InputError, NotConverged
from aoi_jax.model.actions import Priorities, Restricted
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.policies.base import user_code
from aoi_jax.policies.base.policy import Policy

_Location = tuple[str, int | None]  # A file, and a line in it.

_MAX_MEMORY_DESCRIPTION = 80  # This is in characters.
_RETURN_FIX = "End it with `return Priorities(aoi, deadline), memory`."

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


def _explain(error: Exception) -> str:
    """Say what an error in a policy's method means, and how to fix it."""
    for error_type, explanation in _TRACING_ERRORS.items():
        if isinstance(error, error_type):
            return explanation
    if isinstance(error, AttributeError) and isinstance(error.obj, System | Observation | Policy):
        owner = {System: "system", Observation: "seen"}.get(type(error.obj), "the policy")
        fields = [name for name in dir(error.obj) if name[0] != "_" and name not in dir(tuple)]
        return f"{owner} has no field '{error.name}'. {suggest(error.name, fields)}"
    return f"{user_code.one_line_summary(error)}. Fix that line."


def _last_return(policy: Policy, method: str) -> _Location | None:
    """Return where a method's last `return` is, or None if it is not a Python function."""
    code = getattr(inspect.unwrap(getattr(policy, method)), "__code__", None)
    if code is None:
        return None
    lines = [
        instruction.positions.lineno or 0
        for instruction in dis.get_instructions(code)
        if instruction.opname.startswith("RETURN") and instruction.positions
    ]
    return code.co_filename, max(lines, default=code.co_firstlineno)


def message(policy: Policy, method: str, text: str, location: _Location | None = None) -> str:
    """Put the class, the method and a line before a text. The default line is the last `return`."""
    location = location or _last_return(policy, method)
    where = f"{user_code.describe_line(*location)}: " if location else ""
    return f"{type(policy).__name__}.{method}: {where}{text}"


def _check_signature(policy: Policy, method: str, arguments: tuple[Any, ...]) -> None:
    """Raise an InputError if a method cannot be called with these arguments."""
    function = getattr(type(policy), method)
    if not inspect.isfunction(function):
        return
    if not isinstance(inspect.getattr_static(policy, method), staticmethod):
        arguments = policy, *arguments
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        parameters = "system" if method in ("prepare", "init") else "system, seen, memory"
        fix = f"Define it as {method}(self, {parameters})."
        location = function.__code__.co_filename, function.__code__.co_firstlineno
        raise InputError(message(policy, method, fix, location)) from None


def call(policy: Policy, method: str, *arguments: Any) -> Any:
    """Call a policy's method, and turn any error but NotConverged into an InputError."""
    if method == "step" and type(policy).step is Policy.step:
        raise InputError(
            f"{type(policy).__name__} needs a method step(self, system, seen, memory)."
        )
    _check_signature(policy, method, arguments)
    try:
        return getattr(policy, method)(*arguments)
    except (InputError, NotConverged):
        raise
    except Exception as error:
        location = user_code.user_line(error)
        raise InputError(message(policy, method, _explain(error), location)) from None


def check_prepare(policy: Policy, returned: Any) -> None:
    """Raise an InputError unless `prepare` returned a policy."""
    if not isinstance(returned, Policy):
        text = "returns no policy. End it with `return self`, or with a changed copy."
        raise InputError(message(policy, "prepare", text))


def _describe_memory(memory: PyTree) -> str:
    """Return the types and shapes in a memory, such as `{visits: int[3]}`."""

    def describe(array: Any) -> str:
        return f"{jnp.result_type(array).name.rstrip('0123456789')}{list(jnp.shape(array))}"

    return str(jax.tree.map(describe, memory)).replace("'", "")[:_MAX_MEMORY_DESCRIPTION]


def _can_replace(old: Any, new: Any) -> bool:
    """Whether a new array of the memory has the old one's shape, and can be cast to its type."""
    new_type = jnp.result_type(new)
    old_type = jnp.result_type(old)
    if is_random_key(old) or is_random_key(new):
        can_cast = new_type == old_type
    else:
        can_cast = np.can_cast(new_type, old_type, "same_kind")
    return can_cast and jnp.shape(old) == jnp.shape(new)


def check_memory(policy: Policy, method: str, first_memory: PyTree, new_memory: PyTree) -> None:
    """Raise an InputError unless a method's new memory is numbers, laid out like the first memory.

    A compiled loop needs the same structure, shapes and types in every iteration.
    """
    numeric = jax.Array | np.ndarray | np.generic | int | float
    if not all(isinstance(leaf, numeric) for leaf in jax.tree.leaves(new_memory)):
        text = "the memory holds more than numbers. Use arrays, or tuples and dicts of them."
        raise InputError(message(policy, method, text))
    old_arrays, old_structure = jax.tree.flatten(first_memory)
    new_arrays, new_structure = jax.tree.flatten(new_memory)
    same_structure = old_structure == new_structure  # type: ignore[operator]
    if not same_structure or not all(map(_can_replace, old_arrays, new_arrays)):
        problem = (
            f"returns memory {_describe_memory(new_memory)},"
            f" but it began as {_describe_memory(first_memory)}."
        )
        fix = "Return one of the same shape and type from init, start_frame and step."
        raise InputError(message(policy, method, f"{problem} {fix}"))


def _check_lengths(policy: Policy, system: System, noun: str, by_kind: Any) -> None:
    """Raise an InputError unless each kind of user gets one number in all, or one for each user.

    `by_kind` is the values for the AoI users and for the deadline users. Messages call them `noun`.
    """
    try:
        shapes = [jnp.asarray(values, jnp.float32).shape for values in by_kind]
    except (TypeError, ValueError):
        text = f"the {noun} are not numbers. {_RETURN_FIX}"
        raise InputError(message(policy, "step", text)) from None
    user_counts = [len(users) for users in system.shape.users_by_kind]
    for kind, shape, count in zip(Priorities._fields, shapes, user_counts, strict=True):
        if shape in ((), (1,), (count,)):
            continue
        look_swapped = all(
            given_shape in ((), (other_count,))
            for given_shape, other_count in zip(shapes, reversed(user_counts), strict=True)
        )
        problem = f"the {kind} {noun} have shape {list(shape)}, for {count} such users."
        fix = "They look swapped: AoI users come first." if look_swapped else "Give one for each."
        raise InputError(message(policy, "step", f"{problem} {fix}"))


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def check_step(policy: Policy, system: System, first_memory: PyTree, returned: Any) -> Restricted:
    """Check what `step` returned, and give its priorities with the masks of the allowed users.

    Raises:
        InputError: Unless it returned priorities for this system's users, and then a valid memory.
    """

    def bad_return(problem: str) -> InputError:
        return InputError(message(policy, "step", f"{problem} {_RETURN_FIX}"))

    if isinstance(returned, Priorities | Restricted):
        raise bad_return("returns no memory.")
    if not _is_pair(returned):
        raise bad_return("does not return priorities and memory.")
    priorities, new_memory = returned
    has_two_rows = getattr(priorities, "shape", ())[:1] == (2,)
    if not _is_pair(priorities) and not has_two_rows:
        if isinstance(new_memory, Priorities | Restricted):
            raise bad_return("returns the memory first.")
        raise bad_return("returns no Priorities.")

    allowed = Priorities(aoi=True, deadline=True)
    if isinstance(priorities, Restricted):
        priorities, allowed = priorities
        _check_lengths(policy, system, "masks of `only`", allowed)
    _check_lengths(policy, system, "priorities", priorities)
    check_memory(policy, "step", first_memory, new_memory)
    return Restricted(Priorities(*priorities), allowed)


def equal_priority_warnings(policy: Policy, system: System, returned: Any) -> Iterator[str]:
    """Yield a warning for each kind of user whose members compete with one and the same priority.

    `returned` is the priorities as `step` returned them. A constant for the deadline users is the
    usual way to ignore them, so it gets no warning.
    """
    priorities, masks = returned if isinstance(returned, Restricted) else (returned, (True, True))
    by_kind = zip(Priorities._fields, system.shape.users_by_kind, priorities, masks, strict=True)
    for kind, users, priority, mask in by_kind:
        is_one_number = jnp.asarray(priority).size == jnp.asarray(mask).size == 1
        is_ignored = kind == "deadline" and not isinstance(priority, jax.core.Tracer)
        if is_one_number and len(users) > system.transmissions and not is_ignored:
            text = (
                f"returns one priority for all {len(users)} {kind} users, so the first always wins."
                " Return one for each, and not the position of the best, as argmax gives."
            )
            yield message(policy, "step", text)
