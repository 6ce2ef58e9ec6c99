"""What a solve gives when one failure must not stop the others."""

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from aoi_jax.errors import NotConverged

T = TypeVar("T")


class Status(enum.Enum):
    SOLVED = enum.auto()
    INFEASIBLE = enum.auto()  # It is proved that no policy meets the constraints.
    FAILED = enum.auto()


@dataclass(frozen=True)
class Result(Generic[T]):
    """It has a `value` if it is solved, and otherwise a sentence with the `reason`."""

    status: Status
    value: T | None = None
    reason: str = ""

    @classmethod
    def solved(cls, value: T) -> "Result[T]":
        return cls(Status.SOLVED, value)

    @classmethod
    def failed(cls, reason: Exception | str) -> "Result[T]":
        return cls(Status.FAILED, reason=str(reason))

    @classmethod
    def of(cls, solve: Callable[..., T], *arguments: Any) -> "Result[T]":
        """Call a solver that raises `NotConverged` if it fails."""
        try:
            return cls.solved(solve(*arguments))
        except NotConverged as failure:
            return cls.failed(failure)

    def or_raise(self) -> T:
        """Return the value, or raise `NotConverged` with the reason why there is none."""
        if self.value is None:
            raise NotConverged(self.reason)
        return self.value
