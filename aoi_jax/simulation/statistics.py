"""From one point's raw counts to its statistics. Names here are the variables of the dataset."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from aoi_jax.model.system import System, costs_by_age
from aoi_jax.report.confidence import half_width
from aoi_jax.simulation import settling
from aoi_jax.simulation.tally import Tally, checkpoints
from aoi_jax.storage.records import Record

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
    "time": ("checkpoint",),
    "running_throughput": ("checkpoint", "deadline_user"),
    "running_throughput_ci95": ("checkpoint", "deadline_user"),
    "backlog_trace": ("checkpoint", "deadline_user"),
    "backlog_trace_ci95": ("checkpoint", "deadline_user"),
    "beyond_cap": ("aoi_user", "replica"),
    "settled": (),
    # Only for systems that extend the basic model:
    "mean_cost": ("aoi_user", "replica"),
    "usage": ("constraint", "replica"),
    "usage_backlog": ("constraint", "replica"),
    "running_usage": ("checkpoint", "constraint"),
    "running_usage_ci95": ("checkpoint", "constraint"),
    "usage_backlog_trace": ("checkpoint", "constraint"),
    "usage_backlog_trace_ci95": ("checkpoint", "constraint"),
}


def _ratio(top: np.ndarray, bottom: np.ndarray) -> Float[np.ndarray, "..."]:
    """NaN where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.nan)


def _settled(tally: Tally, frames: int, warmup: int, reacts_to_backlog: bool) -> float:
    if frames < settling.LEAST_FRAMES:
        return np.nan
    halfway = np.abs(warmup + checkpoints(frames) - (warmup + frames) / 2).argmin()
    backlogs = tally.backlog_at[[halfway, -1], : None if reacts_to_backlog else 0]
    return settling.settled(tally.cost_by, tally.slots_by, *backlogs)


def has_growing_backlog(record: Record, frames: int, warmup: int) -> bool:
    """This needs only what every release has stored of a row."""
    traces = [record[name] for name in ("backlog_trace", "usage_backlog_trace") if name in record]
    is_long = frames >= settling.LEAST_FRAMES
    return is_long and settling.grows_steadily(checkpoints(frames), np.hstack(traces), warmup)


def summarise(
    parts: Sequence[Tally], system: System, frames: int, warmup: int, reacts_to_backlog: bool
) -> Record:
    """`parts` hold consecutive replicas. They are joined first, so the split changes no digit.

    Without feedback from the virtual queues, it does not matter whether they have come to rest.
    """
    joined = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    tally, deadline_users = Tally(*map(np.ascontiguousarray, joined)), system.shape.deadline_users
    delivered_by, used_by = np.split(tally.used_by, [deadline_users], axis=1)
    slots, ages = tally.frames_with_slot.sum(axis=0), np.arange(1, system.max_age + 1)
    record = {
        "mean_age": np.einsum("a,uar->ur", ages, tally.age_counts) / slots,
        "mean_peak_age": _ratio(np.einsum("a,uar->ur", ages, tally.peaks), tally.peaks.sum(axis=1)),
        "throughput": delivered_by[-1] / frames,
        "backlog": tally.backlog_sum[:deadline_users] / slots,
        "drop_rate": 1 - _ratio(delivered_by[-1], tally.arrivals),
        "time": checkpoints(frames) * system.mean_length,
        "beyond_cap": tally.beyond_cap / slots,
        "settled": np.array(_settled(tally, frames, warmup, reacts_to_backlog)),
    }
    by_replica = {
        "age_histogram": tally.age_counts / slots,
        "schedule_share": _ratio(tally.picks, tally.frames_with_slot[:, None]),
        "running_throughput": delivered_by / checkpoints(frames)[:, None, None],
        "backlog_trace": tally.backlog_at[:, :deadline_users],
    }
    if not system.shape.linear_costs:
        record["mean_cost"] = (
            np.einsum("ua,uar->ur", costs_by_age(system), tally.age_counts) / slots
        )
    if used_by.size:
        record["usage"] = used_by[-1] / frames
        record["usage_backlog"] = tally.backlog_sum[deadline_users:] / slots
        by_replica["running_usage"] = used_by / checkpoints(frames)[:, None, None]
        by_replica["usage_backlog_trace"] = tally.backlog_at[:, deadline_users:]
    for name, samples in by_replica.items():
        record[name], record[f"{name}_ci95"] = samples.mean(axis=-1), half_width(samples)
    return record


def blank(system: System, frames: int, replicas: int) -> Record:
    """The record of a row that could not be simulated."""
    shape = system.shape
    sizes = {"aoi_user": shape.aoi_users, "deadline_user": shape.deadline_users}
    sizes |= {"age": shape.max_age, "slot": shape.frame_length, "replica": replicas}
    sizes |= {"user": shape.users, "checkpoint": len(checkpoints(frames))}
    if further := len(shape.constraints) - shape.deadline_users:
        sizes["constraint"] = further
    wanted = {name: dims for name, dims in DIMENSIONS.items() if set(dims) <= set(sizes)}
    del wanted["mean_cost"]
    record = {name: np.full([sizes[dim] for dim in dims], np.nan) for name, dims in wanted.items()}
    return record | {"time": checkpoints(frames) * system.mean_length}
