"""Write and read sizes in bytes, and large counts, in the forms that people use."""

import math
import re
from collections.abc import Sequence

from aoi_jax.errors import InputError

_UNITS = ("B", "kB", "MB", "GB", "TB", "PB")  # each is 1000 times the one before
_PREFIXES = "KMGTP"
# This is matched against upper-case text. An I after the prefix, as in MiB, means powers of 1024.
_SIZE = re.compile(rf"(?P<number>\d+(?:\.\d+)?)\s*(?:(?P<prefix>[{_PREFIXES}])(?P<binary>I?))?B?")
_MAX_DIGITS_WRITTEN_OUT = 15


def format_bytes(size: int) -> str:
    """Return a size with its unit. It may be too large for a float, as that of a DP can be.

    >>> format_bytes(2_500_000)
    '2.5 MB'
    """
    power = int(math.log10(max(size, 1))) // 3
    if power >= len(_UNITS):
        return f"{format_count(size)} bytes"
    return f"{size / 1000**power:.3g} {_UNITS[power]}"


def format_count(count: int) -> str:
    """Return a count with thousands separators, or a huge one as a power of ten.

    >>> format_count(1280), format_count(2 * 10**30)
    ('1,280', 'about 1e30')
    """
    if count < 10**_MAX_DIGITS_WRITTEN_OUT:
        return f"{count:,}"
    return f"about 1e{round(math.log10(count))}"


def parse_bytes(text: str | int) -> int:
    """Return the number of bytes that the `memory` option stands for.

    >>> parse_bytes("2GB"), parse_bytes("1 KiB"), parse_bytes(500)
    (2000000000, 1024, 500)
    """
    match = _SIZE.fullmatch(str(text).strip().upper())
    if match is None or float(match["number"]) == 0:
        raise InputError(f"memory: {text!r} is not a size. Write it like 500MB or 2GB.")
    base = 1024 if match["binary"] else 1000
    power = _PREFIXES.index(match["prefix"]) + 1 if match["prefix"] else 0
    return int(float(match["number"]) * base**power)


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return a number with its noun, in the singular or the plural.

    >>> counted(1, "point"), counted(1200, "policy", "policies")
    ('1 point', '1,200 policies')
    """
    return f"{count:,} {noun if count == 1 else plural or f'{noun}s'}"


def first_few(names: Sequence[str], most: int, separator: str = ", ") -> str:
    """Join names for a message, and leave out those beyond the first few.

    >>> first_few(["a", "b", "c"], 2)
    'a, b and others'
    """
    return separator.join(names[:most]) + (" and others" if len(names) > most else "")
