"""The operations of a trace, and the lines of code that they come from.

JAX calls a trace a *jaxpr*, and each of its operations an *equation*. An equation can hold further
traces, such as the body of a loop or a jitted function.
"""

from collections.abc import Callable, Iterator, Sequence
from types import CodeType
from typing import Any, NamedTuple

from jax.extend import core

from aoi_jax.compiler.control_flow import scan_groups
from aoi_jax.compiler.translation import called_trace
from aoi_jax.config.code_lines import is_user_file
from aoi_jax.usercode.messages import Location


class Frame(NamedTuple):
    """A Python function that was running as an operation was traced."""

    code: CodeType
    offset: int  # of its current instruction

    @property
    def location(self) -> Location:
        lines = (line for start, end, line in self.code.co_lines() if start <= self.offset < end)
        return self.code.co_filename, next(lines, None)


class Operation(NamedTuple):
    """An equation, and the operation that holds it. One jitted function can be held by several."""

    equation: Any
    outer: "Operation | None" = None

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def path(self) -> tuple[int, ...]:
        """What tells it from the other operations of its trace."""
        return *(self.outer.path if self.outer else ()), id(self.equation)

    def frames(self) -> list[Frame]:
        """Return the calls that led to it, with the innermost first."""
        traceback = self.equation.source_info.traceback
        frames = list(map(Frame, *traceback.raw_frames())) if traceback else []
        return frames + (self.outer.frames() if self.outer else [])

    def user_lines(self) -> list[Location]:
        """Return the lines of those calls that are in the user's files."""
        return [frame.location for frame in self.frames() if is_user_file(frame.code.co_filename)]

    def user_line(self) -> Location | None:
        return next(iter(self.user_lines()), None)


def operations(jaxpr: Any, outer: Operation | None = None) -> Iterator[Operation]:
    """Yield every operation of a trace, at any depth."""
    for equation in jaxpr.eqns:
        operation = Operation(equation, outer)
        yield operation
        for inner in core.jaxprs_in_params(equation.params):
            yield from operations(inner, operation)


# From an operation and the labels of its operands, it gives a label for each result.
Rule = Callable[[Operation, list[Any]], list[Any]]


def follow(
    jaxpr: Any, labels: Sequence[Any], rule: Rule, outer: Operation | None = None
) -> list[Any]:
    """Pass labels from a trace's inputs to its outputs, without running it. None is no label.

    `rule` is applied to all but calls, branches and loops, which are entered. It is applied to the
    body of a loop again and again, until no carried value gains a label.
    """
    by_variable = dict(zip(map(id, jaxpr.invars), labels, strict=True))
    for equation in jaxpr.eqns:
        operands = [by_variable.get(id(variable)) for variable in equation.invars]
        results = _follow_operation(Operation(equation, outer), operands, rule)
        by_variable.update(zip(map(id, equation.outvars), results, strict=True))
    return [by_variable.get(id(variable)) for variable in jaxpr.outvars]


def first_label(labels: Sequence[Any]) -> Any:
    return next(filter(None, labels), None)


def _follow_operation(operation: Operation, operands: list[Any], rule: Rule) -> list[Any]:
    params = operation.equation.params

    def through(trace: Any, labels: Sequence[Any]) -> list[Any]:
        return follow(getattr(trace, "jaxpr", trace), labels, rule, operation)

    def through_loop(body: Any, fixed: list[Any], carried: list[Any], rows: list[Any]) -> list[Any]:
        while True:
            results = through(body, [*fixed, *carried, *rows])
            merged = list(map(first_label, zip(carried, results, strict=False)))
            if list(map(bool, merged)) == list(map(bool, carried)):
                return merged + results[len(carried) :]
            carried = merged

    if (called := called_trace(operation.equation)) is not None:
        return through(called, operands)
    if operation.name == "cond":
        by_branch = [through(branch, operands[1:]) for branch in params["branches"]]
        return list(map(first_label, zip(*by_branch, strict=True)))
    if operation.name == "scan":
        return through_loop(params["jaxpr"], *scan_groups(operands, **params))
    if operation.name == "while":
        start, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carried = through_loop(params["body_jaxpr"], operands[start:end], operands[end:], [])
        through(params["cond_jaxpr"], operands[:start] + carried)
        return carried
    return rule(operation, operands)
