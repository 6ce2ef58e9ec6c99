"""`warmup: auto`: let a row go on, and measure it again later, until its start no longer shows.

The warm-ups tried are 0, 1, 4, 16 and 64 times the measured run. Each try goes on from where the
one before it stopped. It is the very row that `warmup: N` would give, and has that row's key.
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
    return float(row.relative_to_bounds(study.violations(row)).max(initial=0))


def _will_never_settle(study: Study, row: Row) -> bool:
    """Return whether the row's virtual queues are expected to keep growing.

    They do if the targets are infeasible, though that only matters to a policy that reacts to them.
    It is also assumed if a long warm-up has brought the policy hardly any nearer to its targets.
    """
    if study.headroom(row.point).infeasible and study.can_prove(row.point):
        return row.policy.reacts_to_backlog
    if row.warmup < _GROWTH_FACTOR * row.frames:
        return False
    violation = _worst_violation(study, row)
    first_violation = _worst_violation(study, row.with_warmup(0))
    return violation > max(_NEGLIGIBLE_VIOLATION, (1 - _MIN_IMPROVEMENT) * first_violation)


def may_go_on(study: Study, row: Row) -> bool:
    """Return whether a row that has been simulated gives a reason for a longer warm-up.

    It does if its start shows. If noise leaves that open, the run is not repeated, unless the start
    showed in the try before: noise can then hide what is left of that bias.
    """
    is_automatic = study.sweep.points[row.point].scenario.warmup == "auto"
    if not is_automatic or study.has_failed(row) or not row.system.shape.has_objective:
        return False
    verdict = study.has_left_its_start(row)
    if np.isnan(verdict) and row.warmup:
        previous_warmup = row.warmup // _GROWTH_FACTOR if row.warmup > row.frames else 0
        verdict = study.has_left_its_start(row.with_warmup(previous_warmup))
    return verdict == 0


def _next_try(study: Study, row: Row) -> Row | None:
    """Return the row with the next warm-up to try, or None if it is final."""
    if not may_go_on(study, row) or _will_never_settle(study, row):
        return None
    warmup = max(_GROWTH_FACTOR * row.warmup, row.frames)
    if warmup > min(_MAX_WARMUP_IN_RUNS * row.frames, frames_in(limits.MAX_SLOTS, row.system)):
        return None
    longer = row.with_warmup(warmup)
    if row.key not in study.endings:  # It was read from the store, so it starts from frame 0.
        return longer
    return longer._replace(first_frame=row.warmup + row.frames, ending=study.endings[row.key])


def lengthen(study: Study) -> bool:
    """Replace each row that needs a longer warm-up by its next try, and return whether any did."""
    next_tries = [_next_try(study, row) for row in study.rows]
    study.rows = [longer or row for longer, row in zip(next_tries, study.rows, strict=True)]
    study.endings.clear()
    return any(next_tries)
