"""Sizes in bytes, as people read and type them."""

import math
import re

from aoi_jax.errors import InputError

_PREFIXES = "KMGTP"


def format_bytes(size: int) -> str:
    """`2_500_000` -> `2.5 MB`. State counts can outgrow a float, so this takes any integer."""
    power = int(math.log10(max(size, 1))) // 3
    if power > len(_PREFIXES):
        return f"{format_count(size)} bytes"
    return f"{size / 1000**power:.3g} {' kMGTP'[power].strip()}B"


def format_count(count: int) -> str:
    """`1280` -> `1,280`; astronomical counts as a power of ten."""
    return f"{count:,}" if count < 10**15 else f"about 1e{round(math.log10(count))}"


def parse_bytes(text: str | int) -> int:
    """`2GB`, `500 MiB` or a number of bytes."""
    pattern = rf"(\d+(?:\.\d+)?)\s*(?:([{_PREFIXES}])(I?))?B?"
    match = re.fullmatch(pattern, str(text).strip().upper())
    if match is None or float(match[1]) == 0:
        raise InputError(f"memory: {text!r} is not a size. Write it like 500MB or 2GB.")
    power = _PREFIXES.index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)
