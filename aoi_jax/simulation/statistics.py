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
    "time": ("checkpoint",),
    "running_throughput": ("checkpoint", "deadline_user"),
    "running_throughput_ci95": ("checkpoint", "deadline_user"),
    "backlog_trace": ("checkpoint", "deadline_user"),
    "backlog_trace_ci95": ("checkpoint", "deadline_user"),
}


def _ratio(top: np.ndarray, bottom: np.ndarray) -> Float[np.ndarray, "..."]:
    """NaN where there is nothing to divide by."""
    return top / np.where(bottom > 0, bottom, np.nan)


def _age_counts(
    tally: Tally, slots: Int[np.ndarray, " replicas"]
) -> Int[np.ndarray, "aoi ages replicas"]:
    """Below the cap, an age is seen once on the way to each peak at least as
    high, and to the last age."""
    ages = np.arange(1, tally.peaks.shape[1] + 1)[:, None]
    counts = tally.peaks[:, ::-1].cumsum(axis=1, dtype=np.int32)[:, ::-1] + (
        ages < tally.last_age[:, None]
    )
    counts[:, -1] = slots - counts[:, :-1].sum(axis=1)
    return counts


def summarise(parts: Sequence[Tally], system: System, frames: int) -> Record:
    """`parts` hold consecutive replicas. Joining them first makes the result
    independent of the split."""
    tally = Tally(
        *(
            np.ascontiguousarray(np.concatenate(arrays, axis=-1))
            for arrays in zip(*parts, strict=True)
        )
    )
    frames_with_slot = tally.picks.sum(axis=1)
    slots = frames_with_slot.sum(axis=0)
    ages, age_counts = np.arange(1, system.max_age + 1), _age_counts(tally, slots)
    record = {
        "mean_age": np.einsum("a,uar->ur", ages, age_counts) / slots,
        "mean_peak_age": _ratio(np.einsum("a,uar->ur", ages, tally.peaks), tally.peaks.sum(axis=1)),
        "throughput": tally.delivered_by[-1] / frames,
        "backlog": tally.backlog_sum / slots,
        "drop_rate": 1 - _ratio(tally.delivered_by[-1], tally.arrivals),
        "time": checkpoints(frames) * system.mean_length,
    }
    by_replica = {
        "age_histogram": age_counts / slots,
        "schedule_share": _ratio(tally.picks[:, :-1], frames_with_slot[:, None]),
        "running_throughput": tally.delivered_by / checkpoints(frames)[:, None, None],
        "backlog_trace": tally.backlog_at,
    }
    for name, samples in by_replica.items():
        record[name], record[f"{name}_ci95"] = samples.mean(axis=-1), half_width(samples)
    return record
