"""The exceptions and the warning that the package raises. Each takes a message."""


class InputError(ValueError):
    """A config, an argument or a user's own policy cannot be used.

    The message says where the problem is, and suggests a fix. The command exits with status 2.

    >>> import aoi_jax
    >>> aoi_jax.load_config("fig2", {"seed": -1})
    Traceback (most recent call last):
    aoi_jax.errors.InputError: fig2 (as overridden): seed: -1 is out of range. Make it at least 0.
    """


class RunError(RuntimeError):
    """The input was valid, but the work could not be finished.

    For example, a batch ran out of memory, training diverged, or a solver did not converge. The
    command exits with status 1.

    >>> try:
    ...     raise NotConverged("the optimum did not converge.")
    ... except RunError as error:
    ...     print(error)
    the optimum did not converge.
    """


class NotConverged(RunError):
    """A solver has no result to give, as when the bounds on an optimum did not meet."""


class GpuFailed(RunError):
    """A GPU raised an error, or its kernel gave wrong results. A sweep then goes on on the CPU."""

    @classmethod
    def because_of(cls, error: Exception) -> "GpuFailed":
        """Return a failure with another error's whole text, which ends with the driver's words."""
        return cls(" ".join(str(error).split()).rstrip(".") or type(error).__name__)


class SweepWarning(UserWarning):
    """A sweep or another computation finished, but some of its results need care.

    The message says which, and why. Python's warning filters can silence it, or make it an error:

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SweepWarning)
    ...     warnings.warn("a target was missed.", SweepWarning)
    Traceback (most recent call last):
    aoi_jax.errors.SweepWarning: a target was missed.
    """
