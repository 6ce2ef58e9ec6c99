"""What is wrong at one point or row, and how all findings of one cause become one warning."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from aoi_jax.config.axes import Axis
from aoi_jax.config.points import describe_point
from aoi_jax.config.units import counted, first_few
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.study import Study

_MAX_POLICIES_NAMED = 4


class Finding(NamedTuple):
    """One case of a problem."""

    text: str  # "{at}" in it is replaced by the swept values, as in " at V=10"
    point: int = 0
    row: Row | None = None  # It is None if the problem is with the whole point.
    severity: float = 0  # The warning describes the case for which this is largest.

    @classmethod
    def of_row(cls, row: Row, text: str, severity: float = 0) -> "Finding":
        return cls(text, row.point, row, severity)

    def is_same_case(self, other: "Finding") -> bool:
        """The same result stands at several points if its policy ignores a swept key."""
        own_key, other_key = (each.row.key if each.row else None for each in (self, other))
        return self.text == other.text and own_key == other_key


def _where(study: Study, points: list[int]) -> str:
    """Return the swept values that all these points share, as in " at V=10", or ""."""
    first, *others = (study.sweep.points[point].swept for point in points)
    axes = [axis for axis in study.sweep.axes if len(axis[0].values) > 1]
    keys = [swept.key for axis in axes for swept in _telling_keys(axis)]
    shared = {key: first[key] for key in keys if all(other[key] == first[key] for other in others)}
    return f" at {describe_point(shared)}" if shared else ""


def _telling_keys(axis: Axis) -> Axis:
    """Return an axis's first key, or all its keys if the first does not tell its points apart."""
    first = axis[0]
    return [first] if len(set(first.values)) == len(first.values) else axis


def _other_cases(others: list[Finding]) -> str:
    """Return a sentence that counts the cases which the warning does not describe, or ""."""
    if not others:
        return ""
    rows_by_policy = Counter(finding.row.label for finding in others if finding.row)
    if rows_by_policy.total() < len(others):
        return f" The summary shows {counted(len(others), 'more such case')}."
    more_rows = counted(len(others), "more row")
    if len(rows_by_policy) == 1:
        return f" The same problem shows in {more_rows} of {next(iter(rows_by_policy))}."
    shares = [f"{rows} of {label}" for label, rows in rows_by_policy.most_common()]
    return f" The same problem shows in {more_rows}: {first_few(shares, _MAX_POLICIES_NAMED)}."


def one_warning(study: Study, findings: Iterable[Finding]) -> str | None:
    """Describe the most severe of one cause's findings, and count the rest."""
    findings = list(findings)
    if not findings:
        return None
    worst = max(findings, key=lambda finding: finding.severity)
    where = _where(study, [finding.point for finding in findings if finding.is_same_case(worst)])
    others = [finding for finding in findings if not finding.is_same_case(worst)]
    return worst.text.replace("{at}", where) + _other_cases(others)
