"""The warnings about random access, conflicts and measured channels, for `advice.py`."""

from collections.abc import Iterator

import xarray as xr

from aoi_jax.config.units import counted
from aoi_jax.policies.aloha import Aloha
from aoi_jax.report.notes import fits
from aoi_jax.sweep.findings import Finding
from aoi_jax.sweep.study import Study

# ALOHA at its best has a collision in about a quarter of the slots.
_CONGESTED_SHARE = 0.6
_MAX_FIT_ERROR = 0.02
_HALF_WIDTHS_BEYOND_NOISE = 3


def congestion(study: Study) -> Iterator[Finding]:
    """Find threshold ALOHA with all of its replicas congested, which no test of settling can."""
    for row in study.rows:
        has_threshold = isinstance(row.policy, Aloha) and row.policy.threshold > 1
        if not has_threshold or study.has_different_modes(row):
            continue
        if study.store[row.key]["collision_share"].min() > _CONGESTED_SHARE:
            text = (
                f"congested{{at}}: under {row.label}, over {_CONGESTED_SHARE:.0%} of slots are"
                " collisions, in every replica. A better mode may exist, but no run stayed"
                " in it. Lower p, or raise the threshold."
            )
            yield Finding.of_row(row, text)


def below_scheduled_optimum(study: Study, dataset: xr.Dataset) -> Iterator[Finding]:
    """A scheduler can do all that random access can, unless a failed attempt is of some use."""
    if "gap" not in dataset:
        return
    gaps = dataset["gap"].fillna(dataset["gap_at_most"])
    half_widths = dataset["gap_ci95"].fillna(dataset["gap_at_most_ci95"])
    is_below = (
        (gaps < -_HALF_WIDTHS_BEYOND_NOISE * half_widths) & (dataset["settled"] != 0)
    ).values
    for row, row_is_below in zip(study.rows, is_below.ravel(), strict=True):
        shape = row.system.shape
        if row_is_below and shape.random_access and not shape.is_simple:
            text = (
                f"{row.label}{{at}} does better than any scheduler can. So in some user's model a"
                " collided attempt is of use, and the scheduled optimum is no lower bound. Check"
                " what follows an attempt that is not delivered."
            )
            yield Finding.of_row(row, text)


def poor_fits(dataset: xr.Dataset) -> Iterator[Finding]:
    poor = [fit for fit in fits(dataset) if abs(fit.error) > _MAX_FIT_ERROR]
    if poor:
        yield Finding(
            f"a Markov chain fits {counted(len(poor), 'trace')} poorly. {poor[0]} The runs replay"
            " the trace itself, but the optimum and the bound may be as far off."
        )
