"""A warning at one point, and how those of one kind become a few messages."""

from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from aoi_jax.config.points import describe_point
from aoi_jax.sweep.grouping import group_by
from aoi_jax.sweep.study import Study

_MAX_MESSAGES_PER_KIND = 5


class Finding(NamedTuple):
    """One warning at one point. Those with the same text and subject become one message."""

    text: str  # "{at}" in it is replaced by the swept values, as in " at V=10"
    point: int = 0
    subject: Hashable = None  # a row's key, to keep different rows with equal texts apart


def _where(study: Study, points: list[int]) -> str:
    """Return the swept values that all these points share, as in " at V=10", or ""."""
    first, *others = (study.sweep.points[point].swept for point in points)
    shared = {
        key: value for key, value in first.items() if all(other[key] == value for other in others)
    }
    return f" at {describe_point(shared)}" if shared else ""


def messages(study: Study, findings: Iterable[Finding]) -> Iterator[str]:
    """Merge findings of one kind into messages. Yield the first few, and a count of the rest."""
    texts = []
    for group in group_by(findings, lambda finding: (finding.subject, finding.text)).values():
        where = _where(study, [finding.point for finding in group])
        texts.append(group[0].text.replace("{at}", where))
    distinct = list(dict.fromkeys(texts))
    yield from distinct[:_MAX_MESSAGES_PER_KIND]
    if (omitted := len(distinct) - _MAX_MESSAGES_PER_KIND) > 0:
        yield f"... and {omitted:,} more like the last; see the summary."
