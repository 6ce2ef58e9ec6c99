"""The warnings about random access, conflicts and measured channels, for `advice.py`."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from aoi_jax.config.units import counted
from aoi_jax.policies.aloha import Aloha
from aoi_jax.report.notes import fits
from aoi_jax.sweep.findings import Finding
from aoi_jax.sweep.rows import Row
from aoi_jax.sweep.study import Study

# ALOHA at its best has a collision in about a quarter of the slots.
_CONGESTED_SHARE = 0.6
_MAX_FIT_ERROR = 0.02
_HALF_WIDTHS_BEYOND_NOISE = 3


def has_different_modes(study: Study, row: Row) -> bool:
    return "different_modes" in study.store[row.key]


def different_modes(study: Study) -> Iterator[Finding]:
    for row in study.rows:
        if has_different_modes(study, row):
            shares = study.store[row.key]["collision_share"]
            text = (
                f"not settled{{at}}: the replicas of {row.label} sit in different modes, with"
                f" collisions in {shares.min():.0%} to {shares.max():.0%} of slots. Their mean is"
                " not the long-run one. Lower the probability of sending, or raise slots."
            )
            yield Finding.of_row(row, text, severity=np.ptp(shares))


def congestion(study: Study) -> Iterator[Finding]:
    """Find threshold ALOHA with all of its replicas congested, which no test of settling can."""
    for row in study.rows:
        has_threshold = isinstance(row.policy, Aloha) and row.policy.threshold > 1
        if not has_threshold or has_different_modes(study, row):
            continue
        if study.store[row.key]["collision_share"].min() > _CONGESTED_SHARE:
            text = (
                f"congested{{at}}: under {row.label}, over {_CONGESTED_SHARE:.0%} of slots are"
                " collisions. All users start at the same age, and can stay congested for the"
                " whole run even if a better mode exists. Lower p, or raise the threshold."
            )
            yield Finding.of_row(row, text)


def default_p_with_conflicts(study: Study) -> Iterator[Finding]:
    for row in study.rows:
        shape = row.system.shape
        if isinstance(row.policy, Aloha) and row.policy.p is None and shape.conflicts:
            p, most_users = shape.transmissions / shape.users, max(map(len, shape.conflicts))
            if p > 1 / most_users:
                text = (
                    f"{row.label}{{at}} has the default p = {p:.3g}, which takes no account of"
                    f" conflicts. A list has {most_users} users, so try 'p: {1 / most_users:.3g}'."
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
        has_trace = "channel.trace" in shape.features
        if row_is_below and shape.random_access and shape.has_models and not has_trace:
            text = (
                f"{row.label}{{at}} does better than any scheduler can. So in some user's model a"
                " collided attempt is of use, and the scheduled optimum is no lower bound. Check"
                " what follows an attempt that is not delivered."
            )
            yield Finding.of_row(row, text)


def idle_conflicts(study: Study) -> Iterator[Finding]:
    scenario = study.sweep.points[0].scenario
    if scenario.conflicts and "transmissions" not in scenario.model_fields_set:
        yield Finding(
            "conflicts has no effect, since by default only one user can get through in a slot."
            " Add 'transmissions: all'."
        )


def poor_fits(dataset: xr.Dataset) -> Iterator[Finding]:
    poor = [fit for fit in fits(dataset) if abs(fit.error) > _MAX_FIT_ERROR]
    if poor:
        yield Finding(
            f"a Markov chain fits {counted(len(poor), 'trace')} poorly. {poor[0]} The runs replay"
            " the trace itself, but the optimum and the bound may be as far off."
        )
