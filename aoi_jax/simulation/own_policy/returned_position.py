"""Find a policy that returns the position of the best user, in place of a priority for each.

One number for all the users of a kind is valid, so what counts is where that number comes from.
"""

from typing import Any

from aoi_jax.usercode.operations import Operation, first_label, follow

# A position stays one as the first operand of these, and as any operand of the others.
_TAKING = (
    "broadcast_in_dim convert_element_type dynamic_slice gather reshape rev slice squeeze".split()
)
_COMBINING = "add", "select_n", "sub"


def returned_position(step: Any, output: int, users: int, is_only_kind: bool) -> Operation | None:
    """Return the operation that makes an output of a trace a position among so many users.

    A remainder, as in `seen.frame % 3` or `jax.random.randint`, can set two kinds of users against
    each other. So it counts only if the system has one kind.
    """

    def pass_on(operation: Operation, labels: list[Any]) -> list[Any]:
        name, equation = operation.name, operation.equation
        shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
        if name in ("argmax", "argmin") and shapes[0][equation.params["axes"][0]] == users:
            return [operation]
        if name == "top_k" and shapes[0] == (users,):
            return [None, operation]
        if name == "sort" and shapes == [(users,)] * 2 and equation.params["num_keys"] == 1:
            return [None, operation]  # `argsort` sorts the positions along with the values.
        if name == "rem" and is_only_kind and equation.outvars[0].aval.dtype.kind in "iu":
            return [operation]
        if name in _TAKING:
            return labels[:1]
        if name in _COMBINING:
            return [first_label(labels)]
        return [None] * len(equation.outvars)

    return follow(step, [None] * len(step.invars), pass_on)[output]
