"""From one point's raw counts to its statistics. Names here are the variables of the dataset."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.system import System
from aoi_jax.records import Record
from aoi_jax.simulation.rollout import Tally, checkpoints
from aoi_jax.uncertainty import half_width

DIMENSIONS = {
    "mean_age": ("aoi_user", "replica"),
    "mean_peak_age": ("aoi_user", "replica"),
    "age_histogram": ("aoi_user", "age"),
    "age_histogram_ci95": ("aoi_user", "age"),
    "throughput": ("deadline_user", "replica"),
    "backlog": ("deadline_user", "replica"),
    "drop_rate": ("deadline_user", "replica"),
    "schedule_share": ("slot", "user"),
    "schedule_share_ci95": ("slot", "user"),
    "mean_cost": ("aoi_user", "replica"),
    "usage": ("constraint", "replica"),
    "usage_backlog": ("constraint", "replica"),
    "time": ("checkpoint",),
    "running_throughput": ("checkpoint", "deadline_user"),
    "running_throughput_ci95": ("checkpoint", "deadline_user"),
    "backlog_trace": ("checkpoint", "deadline_user"),
    "backlog_trace_ci95": ("checkpoint", "deadline_user"),
}


def _ratio(top: np.ndarray, bottom: np.ndarray) -> Float[np.ndarray, "..."]:
    """NaN where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.nan)


def _at_least(by_age: Int[np.ndarray, "aoi ages replicas"]) -> Int[np.ndarray, "aoi ages replicas"]:
    return by_age[:, ::-1].cumsum(axis=1, dtype=np.int32)[:, ::-1]


def _age_counts(
    tally: Tally, slots: Int[np.ndarray, " replicas"]
) -> Int[np.ndarray, "aoi ages replicas"]:
    """The slots spent at each age.

    Between deliveries an age climbs by 1 a slot. So an age below the cap is seen once in each climb
    that ends at or above it, the run's last climb included, unless the climb began above it.
    """
    ages = np.arange(1, tally.peaks.shape[1] + 1)[:, None]
    counts = _at_least(tally.peaks) + (ages < tally.last_age[:, None])
    if len(tally.troughs):
        counts -= _at_least(tally.troughs) - tally.troughs
    counts[:, -1] = slots - counts[:, :-1].sum(axis=1)
    return counts


def summarise(parts: Sequence[Tally], system: System, frames: int) -> Record:
    """`parts` hold consecutive replicas. They are joined first, so the split changes no digit."""
    joined = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    tally, deadline_users = Tally(*map(np.ascontiguousarray, joined)), system.shape.deadline_users
    frames_with_slot = tally.picks.sum(axis=1)
    slots = frames_with_slot.sum(axis=0)
    ages, age_counts = np.arange(1, system.max_age + 1), _age_counts(tally, slots)
    record = {
        "mean_age": np.einsum("a,uar->ur", ages, age_counts) / slots,
        "mean_peak_age": _ratio(np.einsum("a,uar->ur", ages, tally.peaks), tally.peaks.sum(axis=1)),
        "throughput": tally.delivered_by[-1] / frames,
        "backlog": tally.backlog_sum[:deadline_users] / slots,
        "drop_rate": 1 - _ratio(tally.delivered_by[-1], tally.arrivals),
        "time": checkpoints(frames) * system.mean_length,
    }
    by_replica = {
        "age_histogram": age_counts / slots,
        "schedule_share": _ratio(tally.picks[:, :-1], frames_with_slot[:, None]),
        "running_throughput": tally.delivered_by / checkpoints(frames)[:, None, None],
        "backlog_trace": tally.backlog_at[:, :deadline_users],
    }
    for name, samples in by_replica.items():
        record[name], record[f"{name}_ci95"] = samples.mean(axis=-1), half_width(samples)
    sources = system.each_user()[deadline_users:] if system.shape.extensions else []
    costs = [source.cost(ages) for source, _ in sources]
    if any((cost != ages).any() for cost in costs):
        record["mean_cost"] = np.einsum("ua,uar->ur", np.array(costs, float), age_counts) / slots
    if further := system.shape.constraints[deadline_users:]:
        attempts = tally.picks.sum(axis=0)
        deliveries = np.vstack([tally.delivered_by[-1], tally.peaks.sum(axis=1)])
        used = [u.attempt * attempts[u.user] + u.delivery * deliveries[u.user] for u in further]
        record["usage"] = np.array(used) / frames
        record["usage_backlog"] = tally.backlog_sum[deadline_users:] / slots
    return record
