"""Run a trace, and mark each result that depends on an index past the end of a table.

JAX raises no error for such an index: it reads the last entry, or drops the write. Yet valid code
often strays, since `jnp.where` computes both of its choices. So what counts is whether a result
depends on it, which `marks.py` follows from operation to operation.
"""

import dis
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from aoi_jax.compiler.control_flow import scan_groups
from aoi_jax.compiler.translation import called_trace
from aoi_jax.usercode import marks
from aoi_jax.usercode.marks import Marked, largest
from aoi_jax.usercode.operations import Frame, Operation, operations

_JAX_FOLDER, _OUR_FOLDER = Path(jax.__file__).parent, Path(__file__).parents[1]
# The files of JAX's functions on arrays, as opposed to its transformations, such as `vmap`.
_ARRAY_FUNCTIONS = re.compile(r"/_src/(numpy|scipy|nn|ops|random|lax(?!/control_flow))\b")
# Those of them that take an index from their caller.
_INDEXING = re.compile(r"_getitem|_IndexUpdateRef\.|(_|rewriting_)?take|dynamic_|gather|scatter")


def _says_what_to_do_past_the_end(frame: Frame) -> bool:
    """Whether a frame is making a call with the keyword `mode` or `fill_value`."""
    so_far = [each for each in dis.get_instructions(frame.code) if each.offset <= frame.offset]
    # The names of the keywords are a constant, which is loaded just before the call.
    constants = [
        frame.code.co_consts[each.arg or 0] for each in so_far[-3:] if each.opcode in dis.hasconst
    ]
    return so_far[-1].opname.startswith("CALL") and any(
        isinstance(names, tuple) and {"mode", "fill_value"} & set(names) for names in constants
    )


def _takes_a_users_index(operation: Operation) -> bool:
    """Whether the user's code indexes here, and has not said what happens past the end.

    A trace does not show either, so this looks at the calls that made the operation. JAX's own
    functions, such as `jnp.bincount`, and this package's may stray on purpose.
    """
    if operation.name not in marks.READS and operation.name not in marks.WRITES:
        return False
    frames = operation.frames()
    in_jax = list(itertools.takewhile(lambda frame: _lies_in(frame, _JAX_FOLDER), frames))
    called = [
        frame.code.co_qualname
        for frame in in_jax
        if _ARRAY_FUNCTIONS.search(Path(frame.code.co_filename).as_posix())
        and not frame.code.co_qualname.startswith("_forward_")
    ]
    caller = frames[len(in_jax)]
    return (
        bool(called and _INDEXING.match(called[-1]))
        and not _lies_in(caller, _OUR_FOLDER)
        and not _says_what_to_do_past_the_end(caller)
    )


def _lies_in(frame: Frame, folder: Path) -> bool:
    return Path(frame.code.co_filename).is_relative_to(folder)


def explain(operation: Operation) -> str:
    """Say what is wrong with an operation whose index strayed, and how to fix it."""
    shape = operation.equation.invars[0].aval.shape
    table = f"{shape[0]} entries" if len(shape) == 1 else f"shape {list(shape)}"
    if operation.name in marks.READS:
        what_happens, fix = "reads a wrong entry", "cap the index with jnp.minimum"
    else:
        what_happens, fix = "loses the write", 'write with mode="drop"'
    return (
        f"the result depends on an index past the end of an array of {table}, where JAX"
        f" {what_happens}. Indices count from 0. Make the array longer, or if that is meant, {fix}."
    )


def _with_all_marks(arrays: Sequence[Marked]) -> list[Marked]:
    """Give each array marks, since a branch or a loop must always return the same structure."""
    return [Marked(array.value, array.all_marks()) for array in arrays]


def _also_marked(arrays: Sequence[Marked], choice: Marked) -> list[Marked]:
    """Add the marks of the condition that chose these arrays."""
    return [
        Marked(array.value, largest(array.all_marks(), _leading(choice.all_marks(), array.value)))
        for array in arrays
    ]


def _leading(small: Any, array: Any) -> Any:
    """Broadcast along the last axes. Under `vmap`, a loop has a condition for each first index."""
    return lax.broadcast_in_dim(small, jnp.shape(array), range(jnp.ndim(small)))


class CheckedTrace:
    """A trace, and the operations in it whose indices are checked. A mark counts those from 1."""

    def __init__(self, trace: core.ClosedJaxpr) -> None:
        self.trace = trace
        everything = enumerate(operations(trace.jaxpr))
        checked = {place: each for place, each in everything if _takes_a_users_index(each)}
        self.checked_places = list(checked)  # Two traces that compute the same can differ in these.
        self._checked = list(checked.values())
        self._own_marks = {each.path: mark for mark, each in enumerate(self._checked, 1)}
        self._leads_to_check = {
            path[:depth] for path in self._own_marks for depth in range(1, len(path) + 1)
        }

    def operation_of(self, mark: int) -> Operation:
        return self._checked[mark - 1]

    def run(self, arguments: Sequence[Any]) -> list[Marked]:
        """Return the trace's results. Each argument is cast to the type that it was traced for."""
        typed = zip(arguments, self.trace.in_avals, strict=True)
        inputs = [Marked(jnp.asarray(array, wanted.dtype)) for array, wanted in typed]
        return self._call(self.trace, inputs, None)

    def _call(self, trace: Any, inputs: Sequence[Marked], outer: Operation | None) -> list[Marked]:
        jaxpr = getattr(trace, "jaxpr", trace)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known.update(zip(jaxpr.constvars, map(Marked, getattr(trace, "consts", ())), strict=True))

        def read(atom: Any) -> Marked:
            return Marked(atom.val) if isinstance(atom, core.Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._apply(Operation(equation, outer), list(map(read, equation.invars)))
            known.update(zip(equation.outvars, results, strict=True))
        # A constant would otherwise come back as a plain number.
        return [
            read(atom)._replace(value=jnp.asarray(read(atom).value, atom.aval.dtype))
            for atom in jaxpr.outvars
        ]

    def _apply(self, operation: Operation, operands: list[Marked]) -> list[Marked]:
        equation, path = operation.equation, operation.path
        if path not in self._leads_to_check and all(each.marks is None for each in operands):
            return list(map(Marked, marks.bind(equation, [each.value for each in operands])))
        if (called := called_trace(equation)) is not None:
            return self._call(called, operands, operation)
        if operation.name == "cond" and not equation.params.get("branches_platforms"):
            return self._branch(operation, operands)
        if operation.name == "scan":
            return self._scan(operation, operands)
        if operation.name == "while":
            return self._while(operation, operands)
        return marks.apply(equation, operands, self._own_marks.get(path, 0))

    def _branch(self, operation: Operation, operands: list[Marked]) -> list[Marked]:
        which, *arguments = operands
        branches = [
            lambda branch=branch: _also_marked(self._call(branch, arguments, operation), which)
            for branch in operation.equation.params["branches"]
        ]
        return lax.switch(which.value, branches)

    def _scan(self, operation: Operation, operands: list[Marked]) -> list[Marked]:
        params = operation.equation.params
        fixed, first, scanned = scan_groups(operands, **params)

        def iterate(carried: list[Marked], rows: list[Marked]) -> tuple[list[Marked], list[Marked]]:
            results = self._call(params["jaxpr"], [*fixed, *carried, *rows], operation)
            return _with_all_marks(results[: len(first)]), results[len(first) :]

        last, stacked = lax.scan(
            iterate, _with_all_marks(first), scanned, params["length"], params["reverse"]
        )
        return last + stacked

    def _while(self, operation: Operation, operands: list[Marked]) -> list[Marked]:
        params = operation.equation.params
        start, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def with_condition(carried: list[Marked]) -> tuple[Any, list[Marked]]:
            (continues,) = self._call(params["cond_jaxpr"], operands[:start] + carried, operation)
            return continues.value, _also_marked(carried, continues)

        def iterate(current: tuple[Any, list[Marked]]) -> tuple[Any, list[Marked]]:
            continues, before = current
            after = self._call(params["body_jaxpr"], operands[start:end] + before, operation)
            if continues.ndim:
                after = jax.tree.map(
                    lambda new, old: lax.select(_leading(continues, old), new, old),
                    _with_all_marks(after),
                    before,
                )
            return with_condition(after)

        first = with_condition(operands[end:])
        return lax.while_loop(lambda current: current[0].any(), iterate, first)[1]
