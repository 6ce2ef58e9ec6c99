"""`fit_channel`: the Markov chain that stands in for a measured channel."""

from typing import Any

from pydantic import ValidationError

from aoi_jax.config.schema.channels import TraceChannel
from aoi_jax.config.schema.values import explain
from aoi_jax.errors import InputError


def fit_channel(
    trace: Any,
    *,
    column: str | int | None = None,
    holds: str | None = None,
    header: bool | None = None,
) -> dict[str, Any]:
    """Fit a Markov chain to a measured link, so that it keeps the lengths of its bursts of losses.

    It is the chain that policies, the optimum and the bound use for `channel: {trace: ...}`. Its
    last state is a success. The others say how long the current burst has lasted, with the longest
    in state 0. It has two states if those fit well, and at most 16.

    Args:
        trace: A text file, or an array, by default with 1 for each success and 0 for each loss.
        column: For a file with several columns, the name of the one to read, or its number from 1.
        holds: `"successes"`, `"losses"` if 1 marks a loss, or `"sequence_numbers"` for the numbers
            of the packets that arrived. A column whose name says loss needs it.
        header: Whether the file has a header, if its first line could also be values.

    Returns:
        The keys `transition` and `success`, which can be given as a user's `channel`.

    Raises:
        InputError: If the trace cannot be read. The message names the line and the cause.

    >>> fit_channel([1, 1, 1, 1, 0])
    {'transition': [[0.0, 1.0], [0.25, 0.75]], 'success': [0, 1]}
    >>> fit_channel([7, 8, 10, 11], holds="sequence_numbers") == fit_channel([1, 1, 0, 1, 1])
    True
    """
    try:
        channel = TraceChannel(trace=trace, column=column, holds=holds, header=header)
    except ValidationError as error:
        path, message = explain(error)
        raise InputError(f"{path[0]}: {message}") from None
    return channel.measured.channel_keys()
