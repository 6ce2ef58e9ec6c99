"""What the package raises and warns of."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message says where and how to mend it."""


class RunError(RuntimeError):
    """The input was good, but the work could not be finished."""


class NotConverged(RunError):
    """The bounds on an optimum did not meet, so no value is given."""


class SweepWarning(UserWarning):
    """A sweep ran, but some of its results need care."""
