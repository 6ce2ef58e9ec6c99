"""Call the methods of a user's policy, and say in one line what is wrong with them."""

import dis
import inspect
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from aoi_jax.config.schema.values import suggest
from aoi_jax.errors import InputError, NotConverged
from aoi_jax.model.actions import Priorities, Restricted
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System
from aoi_jax.policies.base import user_code
from aoi_jax.policies.base.policy import Policy

_RETURN = "End it with `return Priorities(aoi, deadline), memory`."
_ARGUMENTS = dict.fromkeys(["prepare", "init"], "system")
_TRACED = "a value that is only known as the run goes"
_MENDS: dict[type, str] = {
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


def _explained(error: Exception) -> str:
    if mend := next((text for kind, text in _MENDS.items() if isinstance(error, kind)), None):
        return mend
    if isinstance(error, AttributeError) and isinstance(error.obj, System | Observation | Policy):
        owner = {System: "system", Observation: "seen"}.get(type(error.obj), "the policy")
        known = [name for name in dir(error.obj) if name[0] != "_" and name not in dir(tuple)]
        return f"{owner} has no field '{error.name}'. {suggest(error.name, known)}"
    return f"{user_code.one_line_summary(error)}. Mend that line."


def fault(policy: Policy, method: str, text: str, place: Any = None) -> str:
    """With no `place`, it points at the method's last `return`."""
    if place is None and (
        code := getattr(inspect.unwrap(getattr(policy, method)), "__code__", None)
    ):
        returns = (own for own in dis.get_instructions(code) if own.opname.startswith("RETURN"))
        lines = [own.positions.lineno or 0 for own in returns if own.positions]
        place = code.co_filename, max(lines, default=code.co_firstlineno)
    where = f"{user_code.where(*place)}: " if place else ""
    return f"{type(policy).__name__}.{method}: {where}{text}"


def call(policy: Policy, method: str, *arguments: Any) -> Any:
    if method == "step" and type(policy).step is Policy.step:
        raise InputError(
            f"{type(policy).__name__} needs a method step(self, system, seen, memory)."
        )
    function = getattr(type(policy), method)
    if inspect.isfunction(function) and not _takes(policy, method, arguments):
        text = f"Define it as {method}(self, {_ARGUMENTS.get(method, 'system, seen, memory')})."
        code = function.__code__
        raise InputError(fault(policy, method, text, (code.co_filename, code.co_firstlineno)))
    try:
        return getattr(policy, method)(*arguments)
    except (InputError, NotConverged):
        raise
    except Exception as error:
        place = user_code.user_line(error)
        raise InputError(fault(policy, method, _explained(error), place)) from None


def _takes(policy: Policy, method: str, arguments: tuple[Any, ...]) -> bool:
    is_static = isinstance(inspect.getattr_static(policy, method), staticmethod)
    try:
        inspect.signature(getattr(type(policy), method)).bind(
            *[policy] * (not is_static), *arguments
        )
    except TypeError:
        return False
    return True


def is_key(array: Any) -> bool:
    """Whether it is a typed key, as `jax.random.key` gives."""
    return isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _outline(memory: PyTree) -> str:
    def of_array(own: Any) -> str:
        return f"{jnp.result_type(own).name.rstrip('0123456789')}{list(jnp.shape(own))}"

    return str(jax.tree.map(of_array, memory)).replace("'", "")[:80]


def check_memory(policy: Policy, method: str, first: PyTree, after: PyTree) -> None:
    def is_array(own: Any) -> bool:
        return isinstance(own, jax.Array | np.ndarray | np.generic | int | float)

    def fits(old: Any, new: Any) -> bool:
        types = jnp.result_type(new), jnp.result_type(old)
        has_key = is_key(old) or is_key(new)
        castable = types[0] == types[1] if has_key else np.can_cast(*types, "same_kind")
        return castable and jnp.shape(old) == jnp.shape(new)

    if not all(map(is_array, jax.tree.leaves(after))):
        text = "the memory holds more than numbers. Use arrays, or tuples and dicts of them."
        raise InputError(fault(policy, method, text))
    alike = len({jax.tree.structure(own) for own in (first, after)}) == 1
    if not alike or not all(jax.tree.leaves(jax.tree.map(fits, first, after))):
        text = f"returns memory {_outline(after)}, but it began as {_outline(first)}."
        mend = "Return one of the same shape and type from init, start_frame and step."
        raise InputError(fault(policy, method, f"{text} {mend}"))


def _check_lengths(policy: Policy, system: System, what: str, both: Any) -> None:
    try:
        shapes = [jnp.asarray(own, jnp.float32).shape for own in both]
    except (TypeError, ValueError):
        raise InputError(fault(policy, "step", f"the {what} are not numbers. {_RETURN}")) from None
    users = list(map(len, system.shape.users_by_kind))
    for kind, shape, count in zip(Priorities._fields, shapes, users, strict=True):
        if shape not in ((), (1,), (count,)):
            swapped = all(own in ((), (n,)) for own, n in zip(shapes, users[::-1], strict=True))
            mend = "They look swapped: AoI users come first." if swapped else "Give one for each."
            text = f"the {kind} {what} have shape {list(shape)}, for {count} such users."
            raise InputError(fault(policy, "step", f"{text} {mend}"))


def check_step(policy: Policy, system: System, memory: PyTree, returned: Any) -> Priorities:
    def is_pair(own: Any) -> bool:
        return isinstance(own, tuple | list) and len(own) == 2

    bare = isinstance(returned, Priorities | Restricted)
    if bare or not is_pair(returned):
        text = "returns no memory." if bare else "does not return priorities and memory."
        raise InputError(fault(policy, "step", f"{text} {_RETURN}"))
    priorities, after = returned
    if not is_pair(priorities) and getattr(priorities, "shape", ())[:1] != (2,):
        swapped = isinstance(after, Priorities | Restricted)
        text = "returns the memory first." if swapped else "returns no Priorities."
        raise InputError(fault(policy, "step", f"{text} {_RETURN}"))
    if isinstance(priorities, Restricted):
        _check_lengths(policy, system, "masks of `only`", priorities.allowed)
        priorities = priorities.priorities
    _check_lengths(policy, system, "priorities", priorities)
    check_memory(policy, "step", memory, after)
    return Priorities(*priorities)


def shared_priorities(policy: Policy, system: System, returned: Any) -> Iterator[str]:
    """A warning for each kind of user whose several members all get the same one number.

    A constant for the deadline users is the usual way to leave them aside, so it gets none.
    """
    priorities, masks = returned if isinstance(returned, Restricted) else (returned, (True, True))
    by_kind = zip(Priorities._fields, system.shape.users_by_kind, priorities, masks, strict=True)
    for kind, users, priority, mask in by_kind:
        is_one_number = jnp.asarray(priority).size == jnp.asarray(mask).size == 1
        is_aside = kind == "deadline" and not isinstance(priority, jax.core.Tracer)
        if is_one_number and len(users) > system.transmissions and not is_aside:
            text = (
                f"returns one priority for all {len(users)} {kind} users, so the first always wins."
                " Return one for each, and not the position of the best, as argmax gives."
            )
            yield fault(policy, "step", text)
