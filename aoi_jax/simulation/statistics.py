"""Turn one point's raw counts into the statistics that are stored for it.

The keys of a record are a stored format, and are also the names of the dataset's variables.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.mdp.description import SIGNALS
from aoi_jax.model.system import System
from aoi_jax.report.confidence import half_width
from aoi_jax.simulation import modes, settling
from aoi_jax.simulation.control_variate import fitted_coefficient
from aoi_jax.simulation.tally import Tally, checkpoints, part_ends
from aoi_jax.storage.records import Record

# The axes of each array that a record can hold.
DIMENSIONS = {
    "mean_age": ("aoi_user", "replica"),
    "mean_cost": ("aoi_user", "replica"),
    "mean_peak_age": ("aoi_user", "replica"),
    "age_histogram": ("aoi_user", "age"),
    "age_histogram_ci95": ("aoi_user", "age"),
    # The intervals of the share of slots above each age: for each user, and for all of them pooled.
    "age_above_ci95": ("aoi_user", "age"),
    "pooled_age_above_ci95": ("age",),
    # These four are amounts a frame.
    "drops": ("user", "replica"),
    "energy": ("user", "replica"),
    "attempts": ("user", "replica"),
    "deliveries": ("user", "replica"),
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
    # These exist only for constraints besides the deadline users' targets.
    "usage": ("constraint", "replica"),
    "usage_backlog": ("constraint", "replica"),
    "running_usage": ("checkpoint", "constraint"),
    "running_usage_ci95": ("checkpoint", "constraint"),
    "usage_backlog_trace": ("checkpoint", "constraint"),
    "usage_backlog_trace_ci95": ("checkpoint", "constraint"),
    "objective": ("replica",),  # only if it is not AoI
    "collision_share": ("replica",),  # of the slots, and only under random access
}


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> Float[np.ndarray, "..."]:
    """Divide, and give NaN where the denominator is 0."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Join the replicas into a contiguous array, so that sums over them always round the same way.

    A part that has fewer ages than the others is padded with zeros.
    """
    *sizes, _ = np.max([part.shape for part in parts], axis=0)
    ends = np.cumsum([part.shape[-1] for part in parts])
    joined = np.zeros((*sizes, ends[-1]), parts[0].dtype)
    for part, end in zip(parts, ends, strict=True):
        joined[(*map(slice, part.shape[:-1]), slice(end - part.shape[-1], end))] = part
    return joined


def _settled(
    tally: Tally, system: System, frames: int, warmup: int, reacts_to_backlog: bool
) -> float:
    """Return the verdict of `settling.settled`, or NaN if the run is too short for one."""
    if frames < settling.MIN_FRAMES:
        return np.nan
    halfway = np.abs(warmup + checkpoints(frames) - (warmup + frames) / 2).argmin()
    backlogs = tally.backlog_samples[[halfway, -1]]
    if not reacts_to_backlog:
        backlogs = backlogs[:, :0]  # No virtual queue is tested.
    traces = {member.trace for member in system.shape.members if member.trace}
    part_slots = tuple(round(slots) for slots in tally.cumulative_slots.mean(axis=1))
    noise_by_trace = [settling.replay_noise(trace, part_slots) for trace in traces]
    noise = np.max(noise_by_trace, axis=0) if traces else 0.0
    totals = tally.cumulative_cost, tally.cumulative_slots
    return settling.settled(*totals, backlogs[0], backlogs[1], least_deviation=noise)


def _has_different_modes(tally: Tally, system: System, frames: int) -> bool:
    """Whether the replicas differ for good: in collisions, in cost, or in a constraint's usage."""
    slots = tally.cumulative_slots
    if frames < settling.MIN_FRAMES or slots.shape[1] < 2:
        return False
    if system.shape.random_access and modes.collisions_differ(tally.cumulative_collisions, slots):
        return True
    if any(member.trace for member in system.shape.members):
        return False  # Replicas that replay different stretches of a trace may well differ.
    usages = tally.cumulative_usage[part_ends(frames)].swapaxes(0, 1)
    return modes.stay_apart(np.concatenate([tally.cumulative_cost[None], usages]), slots)


def has_growing_backlog(record: Record, frames: int, warmup: int) -> bool:
    """Whether some virtual queue grows linearly to the end of the run."""
    if frames < settling.MIN_FRAMES:
        return False
    traces = [record[name] for name in ("backlog_trace", "usage_backlog_trace") if name in record]
    return settling.grows_steadily(checkpoints(frames), np.hstack(traces), warmup)


def _user_statistics(tally: Tally, system: System, frames: int) -> Record:
    shape = system.shape
    slots = tally.frames_with_slot.sum(axis=0)
    sums = dict(zip(SIGNALS, tally.signal_sums, strict=True))

    def for_all_aoi_users(of_users_with_age: np.ndarray) -> np.ndarray:
        if len(of_users_with_age) == shape.aoi_users:
            return of_users_with_age
        padded = np.full((shape.users, *of_users_with_age.shape[1:]), np.nan)
        padded[shape.users_with_age] = of_users_with_age
        return padded[shape.deadline_users :]

    mean_age, pooled_intervals, by_age = _age_statistics(tally.age_counts, slots, shape.ages)
    mean_peak_age = _ratio(tally.peak_sums, sums["deliveries"][shape.users_with_age])
    drop_rate = _ratio(sums["drops"], sums["drops"] + sums["deliveries"])
    record = {name: total / frames for name, total in sums.items() if name != "cost"} | {
        "mean_age": for_all_aoi_users(mean_age),
        "mean_peak_age": for_all_aoi_users(mean_peak_age),
        "mean_cost": sums["cost"][shape.deadline_users :] / slots,
        "drop_rate": drop_rate[: shape.deadline_users],
    }
    if not shape.minimises_aoi:
        record["objective"] = tally.cumulative_cost[-1] / frames
    record |= {name: for_all_aoi_users(array) for name, array in by_age.items()}
    return record | {"pooled_age_above_ci95": pooled_intervals}


def _control_statistics(tally: Tally, system: System, frames: int) -> Record:
    """Return the control in the units of the objective, and whether a bias shows beside it."""
    cost, control, slots = tally.cumulative_cost, tally.cumulative_control, tally.cumulative_slots
    if np.isnan(control).any():
        return {}
    coefficient = fitted_coefficient(cost, control, slots)
    divisor = slots[-1] * system.shape.aoi_users if system.shape.minimises_aoi else frames
    record = {"control": control[-1] / divisor, "control_coefficient": np.array(coefficient)}
    if frames >= settling.MIN_FRAMES and settling.bias_is_in_interval(
        cost - coefficient * control, slots
    ):
        record["bias_in_interval"] = np.array(True)
    return record


def _age_statistics(
    age_counts: Int[np.ndarray, "users reached replicas"],
    slots: Int[np.ndarray, " replicas"],
    ages: range,
) -> tuple[Float[np.ndarray, "users replicas"], Float[np.ndarray, " ages"], Record]:
    """Return the mean ages, the intervals of all users' pooled tail, and each user's arrays by age.

    The mean histogram gives the shares of slots above each age, but not their intervals.
    """
    users, _, replicas = age_counts.shape
    mean_age = np.zeros((users, replicas))
    names = "age_histogram", "age_histogram_ci95", "age_above_ci95"
    histogram, interval, tail_interval = arrays = np.zeros((3, users, len(ages)))
    pooled_tail = np.zeros((replicas, len(ages)))
    for user, counts in enumerate(age_counts):  # One user at a time stays in the cache.
        own = 1 + counts.any(axis=1).nonzero()[0].max(initial=0)  # the ages that it reached
        counts = np.ascontiguousarray(counts[:own].T)  # NumPy is quick along a long last axis.
        shares = counts / slots[:, None]
        tail = (slots[:, None] - counts.cumsum(axis=1)) / slots[:, None]
        mean_age[user] = counts @ np.arange(ages.start, ages.start + own, dtype=float) / slots
        histogram[user, :own] = shares.mean(axis=0)
        interval[user, :own], tail_interval[user, :own] = half_width(shares.T), half_width(tail.T)
        pooled_tail[:, :own] += tail
    if replicas == 1:
        arrays[1:] = np.nan
    return (
        mean_age,
        half_width(pooled_tail.T / max(users, 1)),
        dict(zip(names, arrays, strict=True)),
    )


def summarise(
    parts: Sequence[Tally],
    system: System,
    frames: int,
    warmup: int,
    reacts_to_backlog: bool,
) -> Record:
    """Compute the record of one policy at one point, with the arrays that `DIMENSIONS` lists.

    Args:
        parts: The tallies of consecutive replicas. They are joined first, so no digit depends on
            how the replicas were split.
        system: The system that was simulated.
        frames: The number of frames that were measured.
        warmup: The number of frames that were discarded before those.
        reacts_to_backlog: Whether the policy's AoI depends on the virtual queues. If it does not,
            the run can count as settled while they still move.
    """
    tally = Tally(*map(_joined, zip(*parts, strict=True)))
    deadline_users = system.shape.deadline_users
    # The deadline users' targets are the first constraints, and their usage is the deliveries.
    deliveries, other_usage = np.split(tally.cumulative_usage, [deadline_users], axis=1)
    slots = tally.frames_with_slot.sum(axis=0)
    frames_so_far = checkpoints(frames)[:, None, None]
    record = _user_statistics(tally, system, frames) | _control_statistics(tally, system, frames)
    record |= {
        "attempts": tally.attempts.sum(axis=0) / frames,
        "beyond_cap": tally.beyond_cap / slots,
        "throughput": deliveries[-1] / frames,
        "backlog": tally.backlog_sum[:deadline_users] / slots,
        "time": checkpoints(frames) * system.mean_length,
        "settled": np.array(_settled(tally, system, frames, warmup, reacts_to_backlog)),
    }
    if system.shape.random_access:
        record["collision_share"] = tally.cumulative_collisions[-1] / tally.cumulative_slots[-1]
    if _has_different_modes(tally, system, frames):
        record["different_modes"] = np.array(True)
    # Of these larger arrays, only the mean over replicas and its confidence interval are stored.
    to_average = {
        "schedule_share": _ratio(tally.attempts, tally.frames_with_slot[:, None]),
        "running_throughput": deliveries / frames_so_far,
        "backlog_trace": tally.backlog_samples[:, :deadline_users],
    }
    if other_usage.size:
        record["usage"] = other_usage[-1] / frames
        record["usage_backlog"] = tally.backlog_sum[deadline_users:] / slots
        to_average["running_usage"] = other_usage / frames_so_far
        to_average["usage_backlog_trace"] = tally.backlog_samples[:, deadline_users:]
    for name, samples in to_average.items():
        record[name] = samples.mean(axis=-1)
        record[f"{name}_ci95"] = half_width(samples)
    return record


def blank_record(system: System, frames: int, replicas: int) -> Record:
    """Return the record of a row that could not be simulated: NaN in all but its `time`."""
    shape = system.shape
    sizes = {
        "aoi_user": shape.aoi_users,
        "deadline_user": shape.deadline_users,
        "user": shape.users,
        "age": len(shape.ages),
        "slot": shape.frame_length,
        "replica": replicas,
        "checkpoint": len(checkpoints(frames)),
    }
    other_constraints = len(shape.constraints) - shape.deadline_users
    if other_constraints:
        sizes["constraint"] = other_constraints
    absent = ["objective"] if shape.minimises_aoi else []
    if not shape.random_access:
        absent.append("collision_share")
    record = {
        name: np.full([sizes[dimension] for dimension in dimensions], np.nan)
        for name, dimensions in DIMENSIONS.items()
        if name not in absent and set(dimensions) <= set(sizes)
    }
    return record | {"time": checkpoints(frames) * system.mean_length}
