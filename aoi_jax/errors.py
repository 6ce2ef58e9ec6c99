"""What the package raises and warns of."""


class InputError(ValueError):
    """Something the user gave cannot be used. The message says where and how to mend it.

    >>> import aoi_jax
    >>> aoi_jax.load_config("fig2", {"seed": -1})
    Traceback (most recent call last):
    aoi_jax.errors.InputError: fig2 (as overridden): seed: -1 is out of range. Make it at least 0.
    """


class RunError(RuntimeError):
    """The input was good, but the work could not be finished."""


class NotConverged(RunError):
    """The bounds on an optimum did not meet, so no value is given."""


class SweepWarning(UserWarning):
    """A sweep ran, but some of its results need care."""
