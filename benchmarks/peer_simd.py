"""The paper's system in Numba, specialised so that each inner loop compiles to SIMD instructions.

A SIMD instruction works on several numbers at once, and the place of each number is called a lane.
The DP has a pair (V, Z) in each lane, and the rollouts have a replica in each. Arrays are flat,
with the lane as the fastest index, so that the inner loops run over consecutive memory.
"""

from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from benchmarks.measure import CORES
from benchmarks.peer_numba import (
    DP_TIE_TOLERANCE,
    GOOD_THRESHOLD,
    MAX_AGE,
    P01,
    P11,
    SPARE_SLOT_VALUES,
    SPLITMIX_INCREMENT,
    TARGET,
    K,
    T,
    splitmix64,
)

LANES = 16  # the frames that `solve_frames` solves at once
REPLICA_LANES = 64  # the replicas that run at once
_FORBIDDEN_COST = 1e300  # for serving the video user when its queue is empty

# Z gains TARGET / T = 3/5 in each slot, so it is held as a whole number of fifths of a packet.
_UNITS_PER_PACKET = 5
_UNITS_PER_SLOT = _UNITS_PER_PACKET * TARGET // T

# The rows of the state of one point's rollouts. Each row has an entry for each replica.
_AGE = 0
_CHANNELS = 1  # Bit 0 is set if the sensor's channel was good, and bit 1 if the video's was.
_BACKLOG = 2  # Z
_QUEUE = 3
_FRAME_BACKLOG_SUM = 4  # the sum of Z over the slots of the current frame
_DELIVERED = 5  # the video packets delivered since the run began
_STATE_ROWS = 6

# What happens in a slot is recorded in one byte, called its event. The event is `_VIDEO_EVENT` if
# the video user was served, the age before the update if the sensor delivered one, and else 0.
_VIDEO_EVENT_BIT = 5
_VIDEO_EVENT = 1 << _VIDEO_EVENT_BIT
# A count grows by at most T in a frame, so a byte can hold it for this many frames.
_FRAMES_PER_BYTE = 255 // T


@numba.njit(fastmath=True, nogil=True)
def solve_frames(V: np.ndarray, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve a frame by backward induction for each of `LANES` pairs of V and Z.

    Return the values at the frame's start, and the actions with 1, 2, ... slots left. Action 0
    serves the video user and action 1 the sensor. As in aoi_jax's grid of reachable states, a state
    is (video's channel, sensor's channel, spare slots, age).
    """
    size = MAX_AGE * LANES
    # The axes are both channels (2 * video + sensor), the spare slots, and the ages with their
    # lanes. There is one age more than needed, so that growing older is a shift by `LANES`.
    later = np.zeros((4, SPARE_SLOT_VALUES, size + LANES))
    now = np.zeros((4, SPARE_SLOT_VALUES, size + LANES))
    actions = np.empty((T, 4, SPARE_SLOT_VALUES, size), np.int8)
    if_updated_by_video = np.empty((2, size))
    age_cost, price, tie_margin = np.empty((3, size))
    for index in range(size):
        lane_v = V[index % LANES]
        lane_z = Z[index % LANES]
        age_cost[index] = lane_v * min(index // LANES + 2, MAX_AGE)
        price[index] = lane_z
        tie_margin[index] = DP_TIE_TOLERANCE * T * (lane_v * MAX_AGE + lane_z)
    for slots_left in range(1, T + 1):
        for spare in range(SPARE_SLOT_VALUES):
            fewer = max(spare - 1, 0)  # the spare slots after a slot that delivers no packet
            empty_queue_cost = 0.0 if slots_left > spare else _FORBIDDEN_COST
            # The cost after an update is the same at all ages. It is copied to each of them, so
            # that the main loop can read it with the same index as everything else.
            for last_video in range(2):
                p_video = P11 if last_video else P01
                for lane in range(LANES):
                    if_updated_by_video[last_video, lane] = (
                        V[lane]
                        + p_video * later[3, fewer, lane]
                        + (1 - p_video) * later[1, fewer, lane]
                    )
                for age in range(1, MAX_AGE):
                    for lane in range(LANES):
                        if_updated_by_video[last_video, age * LANES + lane] = if_updated_by_video[
                            last_video, lane
                        ]
            # These are the next slot's values at the next age. The first word of a name is the
            # video's new channel, or `sent` if it delivered a packet. The second is the sensor's.
            bad_bad = later[0, fewer, LANES:]
            bad_good = later[1, fewer, LANES:]
            good_bad = later[2, fewer, LANES:]
            sent_bad = later[2, spare, LANES:]
            sent_good = later[3, spare, LANES:]
            for channels in range(4):
                p_video = P11 if channels >> 1 else P01
                p_sensor = P11 if channels & 1 else P01
                value = now[channels, spare]
                action = actions[slots_left - 1, channels, spare]
                if_updated = if_updated_by_video[channels >> 1]
                for index in range(size):
                    sensor_cost = p_sensor * if_updated[index] + (1 - p_sensor) * (
                        age_cost[index] + p_video * good_bad[index] + (1 - p_video) * bad_bad[index]
                    )
                    if_sent = (
                        p_sensor * sent_good[index]
                        + (1 - p_sensor) * sent_bad[index]
                        - price[index]
                    )
                    if_lost = p_sensor * bad_good[index] + (1 - p_sensor) * bad_bad[index]
                    video_cost = (
                        age_cost[index]
                        + p_video * if_sent
                        + (1 - p_video) * if_lost
                        + empty_queue_cost
                    )
                    action[index] = video_cost > sensor_cost + tie_margin[index]
                    value[index] = min(video_cost, sensor_cost)
                for lane in range(LANES):  # The extra age has the values of `MAX_AGE`.
                    value[size + lane] = value[size - LANES + lane]
        later, now = now, later
    return later[:, :, :size].copy().reshape(2, 2, SPARE_SLOT_VALUES, MAX_AGE, LANES), actions


@numba.njit(nogil=True)
def _run_frame(V: np.float32, draws: np.ndarray, state: np.ndarray, events: np.ndarray) -> None:
    """Run psDPP for one frame of one point's replicas. Update `state` and fill `events`.

    `V` is in the same units as Z. The casts stop Numba from widening the numbers to 64 bits, which
    would halve the lanes of an instruction.
    """
    one = np.int32(1)
    f32 = np.float32
    i32 = np.int32
    for lane in range(REPLICA_LANES):
        state[_QUEUE * REPLICA_LANES + lane] = K
        state[_FRAME_BACKLOG_SUM * REPLICA_LANES + lane] = 0
    for slot in range(T):
        for lane in range(REPLICA_LANES):
            age = state[_AGE * REPLICA_LANES + lane]
            channels = state[_CHANNELS * REPLICA_LANES + lane]
            draw = draws[slot * REPLICA_LANES + lane]
            backlog = state[_BACKLOG * REPLICA_LANES + lane]
            queue = state[_QUEUE * REPLICA_LANES + lane]
            sensor_was_good = (channels & 1) != 0
            video_was_good = (channels & 2) != 0

            expected_age_drop = f32(min(age, i32(MAX_AGE - 1))) * (
                f32(P11) if sensor_was_good else f32(P01)
            )
            serve_video = (queue > 0) & (
                f32(backlog) * (f32(P11) if video_was_good else f32(P01)) >= V * expected_age_drop
            )
            sensor_good = i32(draw & (i32(2) if sensor_was_good else one)) != 0
            video_good = i32(draw & (i32(8) if video_was_good else i32(4))) != 0
            sent = serve_video & video_good
            updated = (not serve_video) & sensor_good

            events[slot * REPLICA_LANES + lane] = (
                i32(_VIDEO_EVENT) if serve_video else age if updated else i32(0)
            )
            state[_AGE * REPLICA_LANES + lane] = (
                one if updated else min(i32(age + one), i32(MAX_AGE))
            )
            state[_CHANNELS * REPLICA_LANES + lane] = i32(sensor_good) + i32(2 * video_good)
            drained = max(i32(backlog - (i32(_UNITS_PER_PACKET) if sent else i32(0))), i32(0))
            state[_BACKLOG * REPLICA_LANES + lane] = drained + _UNITS_PER_SLOT
            state[_QUEUE * REPLICA_LANES + lane] = queue - i32(sent)
            state[_FRAME_BACKLOG_SUM * REPLICA_LANES + lane] += backlog


@numba.njit(nogil=True)
def _draw_channels(counter: np.uint64, draws: np.ndarray) -> None:
    """Fill `draws` with the channels' next states, for either state that they may be in now.

    Bit 0 says whether the sensor's channel is good after a bad slot, and bit 1 whether it is good
    after a good one. Bits 2 and 3 say the same of the video's channel.
    """
    for index in range(len(draws)):
        bits = splitmix64((counter + np.uint64(index)) * np.uint64(SPLITMIX_INCREMENT))
        high = bits >> np.uint64(32)
        low = bits & np.uint64(0xFFFFFFFF)
        sensor_bits = (high < GOOD_THRESHOLD[0]) + 2 * (high < GOOD_THRESHOLD[1])
        draws[index] = sensor_bits + 4 * (low < GOOD_THRESHOLD[0]) + 8 * (low < GOOD_THRESHOLD[1])


@numba.njit(nogil=True)
def _count_events(events: np.ndarray, counts: np.ndarray) -> None:
    """Add one frame's events to `counts`, which are bytes.

    The first `MAX_AGE` rows of `counts` are a histogram of the peak ages. The other T rows count
    how often the video user was served in each slot of the frame.
    """
    for row in range(MAX_AGE):
        for lane in range(REPLICA_LANES):
            count = counts[row * REPLICA_LANES + lane]
            for slot in range(T):
                is_match = events[slot * REPLICA_LANES + lane] == np.uint8(row + 1)
                count = np.uint8(count + np.uint8(is_match))
            counts[row * REPLICA_LANES + lane] = count
    for index in range(T * REPLICA_LANES):
        counts[MAX_AGE * REPLICA_LANES + index] += events[index] >> np.uint8(_VIDEO_EVENT_BIT)


@numba.njit(nogil=True)
def _run_replicas(V: np.ndarray, seed: int, checkpoints: np.ndarray) -> tuple[np.ndarray, ...]:
    """Run `REPLICA_LANES` replicas at each value of V. All points share each replica's draws.

    Return the counts of `_count_events`, the throughput and Z at each checkpoint, and the sum of Z.
    Events are counted in bytes, of which an instruction takes the most, and the bytes are added to
    the totals before they can overflow.
    """
    recent_counts = np.zeros((len(V), (MAX_AGE + T) * REPLICA_LANES), np.uint8)
    counts = np.zeros(recent_counts.shape, np.int32)
    backlog_sums = np.zeros((len(V), REPLICA_LANES))
    traces = np.zeros((len(V), len(checkpoints), 2, REPLICA_LANES))
    states = np.zeros((len(V), _STATE_ROWS, REPLICA_LANES), np.int32)
    states[:, _AGE] = 1
    states[:, _CHANNELS] = 0b11
    checkpoint = 0
    draws = np.empty(T * REPLICA_LANES, np.int32)
    events = np.empty(T * REPLICA_LANES, np.uint8)
    for frame in range(1, checkpoints[-1] + 1):
        _draw_channels(np.uint64((seed << 40) + frame * T * REPLICA_LANES), draws)
        for point in range(len(V)):
            # The last factor gives a tie to the video user in spite of rounding.
            scaled_v = np.float32(V[point] * _UNITS_PER_PACKET * (1 - 1e-6))
            _run_frame(scaled_v, draws, states[point].reshape(-1), events)
            _count_events(events, recent_counts[point])
            for lane in range(REPLICA_LANES):
                states[point, _DELIVERED, lane] += K - states[point, _QUEUE, lane]
                backlog_sums[point, lane] += states[point, _FRAME_BACKLOG_SUM, lane]
        if frame % _FRAMES_PER_BYTE == 0 or frame == checkpoints[-1]:
            for point in range(len(V)):
                for index in range(recent_counts.shape[1]):
                    counts[point, index] += recent_counts[point, index]
                    recent_counts[point, index] = 0
        if frame == checkpoints[checkpoint]:
            traces[:, checkpoint, 0] = states[:, _DELIVERED] / frame
            traces[:, checkpoint, 1] = states[:, _BACKLOG] / _UNITS_PER_PACKET
            checkpoint += 1
    return counts.reshape(len(V), -1, REPLICA_LANES), traces, backlog_sums


def rollouts(V: np.ndarray, replicas: int, checkpoints: np.ndarray) -> tuple[np.ndarray, ...]:
    """Run psDPP at each value of V on all cores, and return the statistics of `_run_replicas`.

    `replicas` must be a multiple of `REPLICA_LANES`. Each statistic gains a first axis, for the
    groups of that many replicas.
    """
    seeds = range(replicas // REPLICA_LANES)
    with ThreadPoolExecutor(len(CORES)) as pool:
        groups = pool.map(lambda seed: _run_replicas(V, seed, checkpoints), seeds)
    return tuple(map(np.stack, zip(*groups, strict=True)))


def aoi_and_throughput(
    statistics: tuple[np.ndarray, ...], slots: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each rollout's mean age and throughput, with the point as the fastest index."""
    counts, traces, _ = statistics
    peak_histogram = counts[:, :, :MAX_AGE]
    # On its way to a peak, the age spends one slot at each value up to the peak. So an age below
    # the cap occurs once for each peak that is at least as high, and other slots are at the cap.
    peaks_at_least = peak_histogram[:, :, ::-1].cumsum(axis=2)[:, :, ::-1]
    slots_by_age = peaks_at_least[:, :, :-1]
    distance_to_cap = np.arange(MAX_AGE - 1, 0, -1)
    # The axes are age (a), group (g), point (p) and lane (l).
    aoi = MAX_AGE - np.einsum("a,gpal->gpl", distance_to_cap, slots_by_age) / slots
    throughput = traces[:, :, -1, 0]
    return aoi.swapaxes(1, 2).ravel(), throughput.swapaxes(1, 2).ravel()
