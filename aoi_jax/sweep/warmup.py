"""`warmup: auto`: run a row again with longer and longer warm-ups, until it has settled.

The warm-ups tried are 0, 1, 4, 16 and 64 times the measured run. Each try is the very row that
`warmup: N` would give, and is stored under that row's key.
"""

import numpy as np

from aoi_jax.config import limits
from aoi_jax.model.system import frames_in
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.study import Study

_GROWTH_FACTOR = 4
_MAX_WARMUP_IN_RUNS = 64
_MIN_IMPROVEMENT = 0.1  # the share of a violation that a long warm-up must remove, to go on
_NEGLIGIBLE_VIOLATION = 1e-3  # relative to the bound


def _worst_violation(study: Study, row: Row) -> float:
    """Return the largest amount by which a constraint is missed, relative to its bound."""
    violations = row.system.shape.signs * (row.system.bounds - study.usage(row))
    return float(row.relative_to_bounds(violations).max(initial=0))


def _will_never_settle(study: Study, row: Row) -> bool:
    """Return whether the row's virtual queues are expected to keep growing.

    They do if the targets are infeasible, though that only matters to a policy that reacts to them.
    It is also assumed if a long warm-up has brought the policy hardly any nearer to its targets.
    """
    if study.headroom(row.point).infeasible:
        return row.policy.reacts_to_backlog
    if row.warmup < _GROWTH_FACTOR * row.frames:
        return False
    violation = _worst_violation(study, row)
    first_violation = _worst_violation(study, row.with_warmup(0))
    return violation > max(_NEGLIGIBLE_VIOLATION, (1 - _MIN_IMPROVEMENT) * first_violation)


def _is_undecided_twice(study: Study, row: Row) -> bool:
    """Return whether both this try and the one before were too noisy to show any start-up bias.

    Noise can hide what is left of the bias, so one such try is not enough to stop.
    """
    if not row.warmup:
        return False
    previous_warmup = row.warmup // _GROWTH_FACTOR if row.warmup > row.frames else 0
    verdicts = [study.settled(row), study.settled(row.with_warmup(previous_warmup))]
    return bool(np.isnan(verdicts).all())


def _next_warmup(study: Study, row: Row) -> int | None:
    """Return the frames of the next warm-up to try, or None if the row is final."""
    if study.has_failed(row) or not row.system.shape.has_objective or study.settled(row) == 1:
        return None
    if _is_undecided_twice(study, row) or _will_never_settle(study, row):
        return None
    next_warmup = max(_GROWTH_FACTOR * row.warmup, row.frames)
    max_warmup = min(_MAX_WARMUP_IN_RUNS * row.frames, frames_in(limits.MAX_SLOTS, row.system))
    return next_warmup if next_warmup <= max_warmup else None


def lengthen(study: Study) -> bool:
    """Replace each row that needs a longer warm-up by its next try, and return whether any did."""
    any_lengthened = False
    for position, row in enumerate(study.rows):
        if study.has_automatic_warmup(row) and (warmup := _next_warmup(study, row)):
            study.rows[position] = row.with_warmup(warmup)
            any_lengthened = True
    return any_lengthened
