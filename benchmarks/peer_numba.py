"""The paper's system as scalar loops in Numba, with the rollouts spread over the cores.

The system has one sensor (an AoI user) and one video user (a deadline user), and a channel's state
is 0 if it is bad and 1 if it is good. Random numbers come from SplitMix64. The rollouts gather the
same kinds of statistics as aoi_jax does, so that both sides do the same work.
"""

import numba
import numpy as np

T = 20  # the slots in a frame
K = 15  # the video packets in a frame
MAX_AGE = 20
TARGET = 12  # the video packets to deliver in a frame, on average
P01 = 0.6  # the probability of a good slot after a bad one
P11 = 0.9  # the probability of a good slot after a good one
# These two are indexed by the channel's last state. A slot is good if 32 random bits, read as an
# integer, are below the threshold.
GOOD_PROBABILITY = np.array([P01, P11])
GOOD_THRESHOLD = (GOOD_PROBABILITY * 2**32).astype(np.uint64)
# The spare slots are the slots left in a frame less the packets left. They run from 0 to T - K.
SPARE_SLOT_VALUES = T - K + 1
# As in aoi_jax's DP, two costs are tied within this fraction of a frame's largest possible cost.
DP_TIE_TOLERANCE = 1e-13
SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15

# The ways in which a rollout can choose its actions.
PSDPP = 0
PFDPP_EVERY_FRAME = 1  # Solve each frame's DP, as the paper does.
PFDPP_TABLE = 2  # Read the table that aoi_jax builds.


@numba.njit(fastmath=True)
def solve_frame(V: float, Z: float, values: np.ndarray, serve_video: np.ndarray) -> None:
    """Solve one frame by backward induction, and write the optimal actions into `serve_video`.

    A state is (video's channel, sensor's channel, queue, age - 1). The first axis of `serve_video`
    is the number of slots after the current one. `values` is scratch space for two slots' values.
    The channels are independent, so the expectation is taken over one of them at a time.
    """
    tie_margin = DP_TIE_TOLERANCE * T * (V * MAX_AGE + Z)
    values[0] = 0
    for slots_after in range(T):
        later = values[slots_after & 1]
        now = values[1 - (slots_after & 1)]
        for last_video in range(2):
            for last_sensor in range(2):
                p_video = GOOD_PROBABILITY[last_video]
                p_sensor = GOOD_PROBABILITY[last_sensor]
                for queue in range(K + 1):
                    shorter = max(queue - 1, 0)
                    if_updated = (
                        V + p_video * later[1, 1, queue, 0] + (1 - p_video) * later[0, 1, queue, 0]
                    )
                    for age in range(MAX_AGE):
                        older = min(age + 1, MAX_AGE - 1)
                        age_cost = V * (older + 1)
                        sensor_cost = p_sensor * if_updated + (1 - p_sensor) * (
                            age_cost
                            + p_video * later[1, 0, queue, older]
                            + (1 - p_video) * later[0, 0, queue, older]
                        )
                        if_sent = (
                            p_sensor * later[1, 1, shorter, older]
                            + (1 - p_sensor) * later[1, 0, shorter, older]
                            - Z
                        )
                        if_lost = (
                            p_sensor * later[0, 1, queue, older]
                            + (1 - p_sensor) * later[0, 0, queue, older]
                        )
                        video_cost = age_cost + p_video * if_sent + (1 - p_video) * if_lost
                        video_wins = (queue > 0) & (video_cost <= sensor_cost + tie_margin)
                        serve_video[slots_after, last_video, last_sensor, queue, age] = video_wins
                        now[last_video, last_sensor, queue, age] = (
                            video_cost if video_wins else sensor_cost
                        )


@numba.njit(inline="always")
def splitmix64(counter: np.uint64) -> np.uint64:
    """Return the 64 random bits that SplitMix64 makes from a value of its counter."""
    bits = (counter ^ counter >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


def compile_rollouts(method: int) -> numba.core.dispatcher.Dispatcher:
    """Return a function that runs rollouts with `PSDPP`, `PFDPP_EVERY_FRAME` or `PFDPP_TABLE`.

    Numba treats `method` as a constant, so the compiled loop has no code for the other methods.
    """

    @numba.njit(parallel=True)
    def rollouts(
        values_of_v: np.ndarray, checkpoints: np.ndarray, edges: np.ndarray, entries: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Run one rollout for each value of V, and return their statistics.

        `checkpoints` are the frame counts at which the throughput and Z are recorded, and the last
        one ends the run. `edges` and `entries` are those of aoi_jax's `PolicyTable`.
        """
        age_histograms = np.zeros((len(values_of_v), MAX_AGE + 1), np.int32)
        peak_ages = np.zeros((len(values_of_v), 2), np.int64)  # their sum and their number
        video_attempts = np.zeros((len(values_of_v), T), np.int32)  # by slot of the frame
        traces = np.zeros((len(values_of_v), len(checkpoints), 2))
        backlog_sums = np.zeros(len(values_of_v))
        for rollout in numba.prange(len(values_of_v)):
            values = np.empty((2, 2, 2, K + 1, MAX_AGE))
            serve_video = np.empty((T, 2, 2, K + 1, MAX_AGE), np.bool_)
            age_histogram = np.zeros(MAX_AGE + 1, np.int32)
            attempts_by_slot = np.zeros(T, np.int32)
            counter = splitmix64(np.uint64(rollout + 1))
            V = values_of_v[rollout]
            age = 1
            sensor_good = video_good = 1
            Z = backlog_sum = 0.0
            delivered = peak_sum = peak_count = checkpoint = layer = ratio_bits = 0
            for frame in range(checkpoints[-1]):
                queue = K
                if method == PFDPP_EVERY_FRAME:
                    solve_frame(V, Z, values, serve_video)
                elif method == PFDPP_TABLE and V == 0:
                    layer = int(Z > 0)
                elif method == PFDPP_TABLE:  # The first three layers are for V = 0 or Z = 0.
                    layer = 3 + np.searchsorted(edges, Z / V, side="right") if Z > 0 else 2
                    ratio_bits = np.float64(Z / V).view(np.int64) | 0xFFFF
                for slot in range(T):
                    age_histogram[age] += 1
                    backlog_sum += Z
                    older = min(age + 1, MAX_AGE)
                    slots_after = T - 1 - slot

                    # Choose the action: `video` is 1 to serve the video user, and 0 for the sensor.
                    if method == PFDPP_EVERY_FRAME:
                        video = np.int64(
                            serve_video[slots_after, video_good, sensor_good, queue, age - 1]
                        )
                    elif method == PFDPP_TABLE:
                        # The table's axes are the slot, both channels, the spare slots and the age.
                        cell = slots_after * 4 + video_good * 2 + sensor_good
                        cell = cell * SPARE_SLOT_VALUES + max(slots_after + 1 - queue, 0)
                        cell = cell * MAX_AGE + age - 1
                        # An entry is a threshold on Z/V. Its lowest byte holds the action below the
                        # threshold, and its next byte the action above. Action 0 is the video user.
                        entry = entries[layer, cell]
                        video = 1 - (entry >> 8 * (ratio_bits >= entry) & 1)
                    else:
                        # The last factor gives a tie to the video user in spite of rounding.
                        video = np.int64(
                            (queue > 0)
                            & (
                                Z * GOOD_PROBABILITY[video_good]
                                >= V * GOOD_PROBABILITY[sensor_good] * (older - 1) * (1 - 1e-9)
                            )
                        )

                    # Step the channels. Each one takes half of the random bits.
                    counter += np.uint64(SPLITMIX_INCREMENT)
                    bits = splitmix64(counter)
                    sensor_good = np.int64(bits >> np.uint64(32) < GOOD_THRESHOLD[sensor_good])
                    video_good = np.int64(bits & np.uint64(0xFFFFFFFF) < GOOD_THRESHOLD[video_good])

                    sent = video & video_good
                    updated = (1 - video) & sensor_good
                    attempts_by_slot[slot] += video
                    peak_sum += updated * age
                    peak_count += updated
                    age = older + updated * (1 - older)
                    queue -= sent
                    Z = max(Z - sent, 0.0) + TARGET / T
                delivered += K - queue
                if frame + 1 == checkpoints[checkpoint]:
                    traces[rollout, checkpoint, 0] = delivered / (frame + 1)
                    traces[rollout, checkpoint, 1] = Z
                    checkpoint += 1
            age_histograms[rollout] = age_histogram
            video_attempts[rollout] = attempts_by_slot
            backlog_sums[rollout] = backlog_sum
            peak_ages[rollout, 0] = peak_sum
            peak_ages[rollout, 1] = peak_count
        return age_histograms, traces, backlog_sums, video_attempts, peak_ages

    return rollouts


def aoi_and_throughput(statistics: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return each rollout's mean age and throughput, from the statistics of the rollouts."""
    age_histograms, traces, *_ = statistics
    aoi = age_histograms @ np.arange(MAX_AGE + 1) / age_histograms.sum(axis=1)
    return aoi, traces[:, -1, 0]
