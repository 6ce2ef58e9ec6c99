"""`fit_channel`: the Markov chain that stands in for a measured channel."""

from typing import Any

from aoi_jax.config.traces.loading import load_trace
from aoi_jax.errors import InputError


def fit_channel(trace: Any, *, column: str | int | None = None) -> dict[str, Any]:
    """Fit a Markov chain to a measured link, so that it keeps the lengths of its bursts of losses.

    It is the chain that policies, the optimum and the bound use for `channel: {trace: ...}`. Its
    last state is a success. The others say how long the current burst has lasted, with the longest
    in state 0. It has two states if those fit well, and at most 16.

    Args:
        trace: A text file, or an array, with 1 for each success and 0 for each loss.
        column: For a file with several columns, the name of the one to read, or its number from 1.

    Returns:
        The keys `transition` and `success`, which can be given as a user's `channel`.

    Raises:
        InputError: If the trace cannot be read. The message names the line and the cause.

    >>> fit_channel([1, 1, 1, 1, 0])
    {'transition': [[0.0, 1.0], [0.25, 0.75]], 'success': [0, 1]}
    """
    try:
        return load_trace(trace, column).channel_keys()
    except ValueError as error:
        raise InputError(f"trace: {error}") from None
