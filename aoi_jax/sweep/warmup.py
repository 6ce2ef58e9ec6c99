"""`warmup: auto`: run a row again with a longer warm-up, until it settles.

Each try is the row that `warmup: N` would give, and is stored as that.
"""

import numpy as np

from aoi_jax.config import limits
from aoi_jax.model.system import frames_in
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.study import Study

_GROWTH, MOST_RUN_LENGTHS = 4, 64  # warm-ups are 0, 1, 4, 16 and 64 times the run
_LEAST_PROGRESS = 0.1


def _shortfall(study: Study, row: Row) -> float:
    """The largest share by which a bound is missed."""
    bounds = row.system.bounds
    missed = row.system.shape.signs * (bounds - study.usage(row)) / np.maximum(bounds, 1e-300)
    return float(missed.max(initial=0))


def _is_hopeless(study: Study, row: Row) -> bool:
    """Whether its virtual queues will never rest: the targets are infeasible, or a much longer
    warm-up brought the policy no nearer to them."""
    if study.headroom(row.point).infeasible:
        return row.policy.reacts_to_backlog
    if row.warmup < _GROWTH * row.frames:
        return False
    now, at_first = _shortfall(study, row), _shortfall(study, row.after(0))
    return now > max(1e-3, (1 - _LEAST_PROGRESS) * at_first)


def _next_warmup(study: Study, row: Row) -> int | None:
    record = study.store[row.key]
    if "failure" in record or not row.system.shape.aoi_users or study.settled(row) == 1:
        return None
    # Noise can hide what is left of a start-up, so it takes two tries in a row that show none.
    earlier = row.after(row.warmup // _GROWTH * (row.warmup > row.frames))
    twice = row.warmup and np.isnan([study.settled(row), study.settled(earlier)]).all()
    if twice or _is_hopeless(study, row):
        return None
    longer = max(_GROWTH * row.warmup, row.frames)
    most = min(MOST_RUN_LENGTHS * row.frames, frames_in(limits.SLOTS, row.system))
    return longer if longer <= most else None


def lengthen(study: Study) -> bool:
    """Give the next warm-up to each row that needs it, and say whether any did."""
    rows = {
        position: row for position, row in enumerate(study.rows) if study.has_automatic_warmup(row)
    }
    longer = {position: _next_warmup(study, row) for position, row in rows.items()}
    for position, frames in longer.items():
        if frames:
            study.rows[position] = study.rows[position].after(frames)
    return any(longer.values())
