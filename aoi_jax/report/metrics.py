"""The columns of the summary.

A metric is a function that takes a `Row` and yields the name and value of each of its columns. To
add one, write it here and list it in `METRICS`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from aoi_jax.config.schema.settings import MetricOptions
from aoi_jax.report.confidence import half_width

Columns = Iterator[tuple[str, float]]
# To allow for rounding, a cumulative share this close to a quantile counts as reaching it.
_QUANTILE_TOLERANCE = 1e-12


class Row(NamedTuple):
    """The results of one policy at one point.

    `data` has the dataset's variables, without the NaN that pads them to the size of other points.
    """

    data: dict[str, np.ndarray]
    aoi_users: list[str]
    deadline_users: list[str]
    constraints: list[str]  # AoI users' targets and all budgets, each as COLUMN.USER
    options: MetricOptions


def _by_user(column: str, users: list[str], values: Float[np.ndarray, " users"]) -> Columns:
    return zip((f"{column}.{user}" for user in users), values.tolist(), strict=True)


def aoi(row: Row) -> Columns:
    yield "aoi", row.data["aoi"].mean()
    yield "aoi_ci95", float(half_width(row.data["aoi"]))
    yield from _by_user("aoi", row.aoi_users, row.data["mean_age"].mean(axis=1))


def throughput(row: Row) -> Columns:
    yield from _by_user("throughput", row.deadline_users, row.data["throughput"].mean(axis=1))
    yield from _by_user("throughput_ci95", row.deadline_users, half_width(row.data["throughput"]))
    for column in ("backlog", "drop_rate"):
        yield from _by_user(column, row.deadline_users, row.data[column].mean(axis=1))


def usage(row: Row) -> Columns:
    """The throughput of AoI users who have a target, and the attempts of users with a budget."""
    for name, samples in zip(row.constraints, row.data.get("usage", ()), strict=True):
        yield name, samples.mean()
        yield name.replace(".", "_ci95.", 1), float(half_width(samples))


def optimum(row: Row) -> Columns:
    for column in ("aoi_optimal", "gap", "aoi_lower_bound"):
        if column in row.data:
            yield column, float(row.data[column])


def peak_aoi(row: Row) -> Columns:
    if row.aoi_users:
        by_replica = (row.data["weight"][:, None] * row.data["mean_peak_age"]).mean(axis=0)
        yield "peak_aoi", by_replica.mean()
        yield "peak_aoi_ci95", float(half_width(by_replica))
        yield from _by_user("peak_aoi", row.aoi_users, row.data["mean_peak_age"].mean(axis=1))


def age_distribution(row: Row) -> Columns:
    """The quantiles and tail probabilities of age, and the share of slots at the age cap.

    A column without a user's name is for the ages of all AoI users pooled, without weights.
    """
    if not row.aoi_users:
        return
    # The first histogram is the pooled one, and then each user has one. Position 0 is age 1.
    shares = np.vstack([row.data["age_histogram"].mean(axis=0), row.data["age_histogram"]])
    age_cap = shares.shape[1]
    columns = {}
    for quantile in row.options.quantiles:
        ages_below = (shares.cumsum(axis=1) < quantile - _QUANTILE_TOLERANCE).sum(axis=1)
        columns[f"age_p{100 * quantile:g}"] = 1.0 + ages_below
    for age in row.options.age_thresholds:
        if age < age_cap:
            columns[f"age_above_{age}"] = shares[:, age:].sum(axis=1)
        else:  # ages stop at the cap, so the share above it is unknown
            columns[f"age_above_{age}"] = np.full(len(shares), np.nan)
    columns["at_max_age"] = shares[:, -1]
    was_simulated = ~np.isnan(shares[:, 0])
    for column, values in columns.items():
        values = np.where(was_simulated, values, np.nan)
        yield column, values[0]
        yield from _by_user(column, row.aoi_users, values[1:])


def reliability(row: Row) -> Columns:
    """The columns that say how far the others can be trusted.

    Results that version 0.1.0 stored lack these variables.
    """
    if "settled" in row.data:
        yield "settled", np.nan if np.isnan(row.data["settled"]) else bool(row.data["settled"])
        yield "warmup_slots", float(row.data["warmup_slots"])
        yield "aoi_uncapped", row.data["aoi_uncapped"].mean()
        yield "aoi_uncapped_ci95", float(half_width(row.data["aoi_uncapped"]))
    for column in ("gap_ci95", "gap_at_most", "gap_at_most_ci95"):
        if column in row.data:
            yield column, float(row.data[column])
    if "unmet_by_noise" in row.data:
        by_noise = row.data["unmet_by_noise"]
        yield "unmet_by_noise", np.nan if np.isnan(by_noise) else bool(by_noise)


METRICS = (aoi, throughput, usage, optimum, peak_aoi, age_distribution, reliability)
