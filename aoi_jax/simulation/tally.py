"""Read a batch's raw counts from its device, at checkpoints during the run and at its end."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Num

from aoi_jax.model.cost_scales import costs_by_age
from aoi_jax.model.step import State
from aoi_jax.model.system import System
from aoi_jax.simulation.backends import Backend
from aoi_jax.simulation.counts import Counts, ages_in
from aoi_jax.simulation.rollout import Rollout
from aoi_jax.simulation.settling import EARLY_SHARES

CHECKPOINTS = 64  # A run is sampled this many times, or after each frame if it has fewer frames.


class Tally(NamedTuple):
    """The raw counts of one point. The last axis of every array is the replicas."""

    age_counts: Int[np.ndarray, "aoi ages replicas"]  # The slots spent at each age.
    peaks: Int[np.ndarray, "aoi ages replicas"]  # Deliveries, by the age just before them.
    beyond_cap: Float[np.ndarray, "aoi replicas"]  # The cost that the cap on age left out.
    attempts: Int[np.ndarray, "slots users replicas"]  # Transmissions, by the slot of the frame.
    frames_with_slot: Int[np.ndarray, "slots replicas"]  # The frames that lasted to each slot.
    arrivals: Int[np.ndarray, "deadline replicas"]
    backlog_sum: Float[np.ndarray, "constraints replicas"]  # In packets, summed over slots.
    cumulative_usage: Int[np.ndarray, "checkpoints constraints replicas"]
    backlog_samples: Float[np.ndarray, "checkpoints constraints replicas"]
    # These three are taken at the end of each early part that `settling` tests, and of the run.
    cumulative_cost: Float[np.ndarray, "parts replicas"]  # Weighted, and summed over the users.
    cumulative_slots: Float[np.ndarray, "parts replicas"]
    cumulative_collisions: Float[np.ndarray, "parts replicas"]  # The slots with one.


def checkpoints(frames: int) -> Int[np.ndarray, " checkpoints"]:
    """Return the numbers of frames after which a run is sampled.

    They are distinct, about evenly spaced on a log scale, and end with `frames`.
    """
    count = min(frames, CHECKPOINTS)
    return np.maximum(np.rint(np.geomspace(1, frames, count)).astype(int), np.arange(1, count + 1))


def part_ends(frames: int) -> list[int]:
    """Return the index of the checkpoint nearest to the end of each early part, and of the run."""
    shares = checkpoints(frames) / frames
    return [int(np.abs(shares - share).argmin()) for share in (*EARLY_SHARES, 1)]


def frames_with_slot(
    frame_lengths: Int[np.ndarray, "points slots replicas"],
) -> Int[np.ndarray, "points slots replicas"]:
    """Return how many frames had at least 1, 2, ... slots, given how many had exactly that many."""
    return frame_lengths[:, ::-1].cumsum(axis=1, dtype=np.int64)[:, ::-1]


def state_and_counts(rollouts: Rollout) -> tuple[State, Any]:
    return rollouts.state, rollouts.observer


class Recorder:
    """Samples a batch at each checkpoint, and at the end makes a tally for each point.

    Create it when measuring starts, after any warm-up, because it notes the state at that time.
    The first axis of its arrays is the points, and the last is the replicas. A subclass reads one
    kind of counts.
    """

    def __init__(self, systems: Sequence[System], frames: int) -> None:
        self._system = systems[0]
        self._shape = systems[0].shape
        self._part_ends = part_ends(frames)
        units = [
            np.concatenate([constraint.unit for constraint in system.constraints])
            for system in systems
        ]
        self._units_per_packet = np.stack(units)[..., None]
        self._usage_samples: list[np.ndarray] = []
        self._backlog_samples: list[np.ndarray] = []
        # These three are keyed by the index of the checkpoint.
        self._cumulative_cost: dict[int, np.ndarray] = {}
        self._cumulative_slots: dict[int, np.ndarray] = {}
        self._cumulative_collisions: dict[int, np.ndarray] = {}

    def sample(self, backend: Backend) -> None:
        """Take the samples of one checkpoint. Call it at each checkpoint in turn."""
        checkpoint = len(self._usage_samples)
        if checkpoint in self._part_ends:
            state, counts = backend.read(state_and_counts)
            slots = frames_with_slot(counts.frame_lengths).sum(axis=1, dtype=float)
            self._cumulative_slots[checkpoint] = slots
            collisions = 0 if counts.collisions is None else counts.collisions
            self._cumulative_collisions[checkpoint] = np.zeros_like(slots) + collisions
            self._cumulative_cost[checkpoint] = self._total_cost(state, counts)
        backlogs = backend.read(lambda rollouts: rollouts.state.backlogs)
        self._usage_samples.append(self._usage(backend))
        self._backlog_samples.append(self._in_packets(backlogs))

    def tallies(self, backend: Backend) -> list[Any]:
        """Return a tally for each point. Call it after the last checkpoint."""
        raise NotImplementedError

    def _total_cost(self, state: State, counts: Any) -> Float[np.ndarray, "points replicas"]:
        """Return the objective's total so far, summed over users and slots."""
        raise NotImplementedError

    def _usage(self, backend: Backend) -> Num[np.ndarray, "points constraints replicas"]:
        """Return how much of each constraint has been used so far."""
        raise NotImplementedError

    def _shared_fields(self, counts: Any) -> dict[str, np.ndarray]:
        """Return the fields that every kind of tally has."""

        def by_part(samples: dict[int, np.ndarray]) -> np.ndarray:
            return np.stack([samples[checkpoint] for checkpoint in self._part_ends], axis=1)

        return {
            "attempts": counts.attempts,
            "frames_with_slot": frames_with_slot(counts.frame_lengths),
            "backlog_sum": self._in_packets(counts.backlog_sums),
            "cumulative_usage": np.stack(self._usage_samples, axis=1),
            "backlog_samples": np.stack(self._backlog_samples, axis=1),
            "cumulative_cost": by_part(self._cumulative_cost),
            "cumulative_slots": by_part(self._cumulative_slots),
            "cumulative_collisions": by_part(self._cumulative_collisions),
        }

    def _in_packets(
        self, backlogs: Sequence[np.ndarray]
    ) -> Float[np.ndarray, "points constraints replicas"]:
        return np.concatenate(backlogs, axis=1) / self._units_per_packet


class SawtoothRecorder(Recorder):
    """Samples a batch whose rollouts keep `Counts`, and derives the ages from peaks and troughs."""

    def __init__(self, systems: Sequence[System], frames: int, backend: Backend) -> None:
        super().__init__(systems, frames)
        self._costs = np.stack(
            [system.weight[:, None] * costs_by_age(system) for system in systems]
        )
        # Growing from each age up to the cap costs this much less than as many slots at the cap.
        cost_below_cap = self._costs[..., -1:] - self._costs
        self._total_cost_below_cap = cost_below_cap[..., ::-1].cumsum(axis=-1)[..., ::-1]
        self._first_ages = self._ages(backend.read(lambda rollouts: rollouts.state))

    def tallies(self, backend: Backend) -> list[Tally]:
        state, counts = backend.read(state_and_counts)
        all_points = Tally(
            age_counts=self._age_counts(state, counts),
            peaks=self._by_age(counts.peaks),
            beyond_cap=counts.beyond_cap.cost,
            arrivals=counts.arrivals,
            **self._shared_fields(counts),
        )
        return [Tally(*arrays) for arrays in zip(*all_points, strict=True)]

    def _ages(self, state: State) -> Int[np.ndarray, "points aoi replicas"]:
        points, _, replicas = state.picked.shape
        users_first = tuple(
            {name: values.swapaxes(0, 1) for name, values in group.items()}
            for group in state.variables
        )
        ages = ages_in(self._system, state._replace(variables=users_first))
        return ages.reshape(-1, points, replicas).swapaxes(0, 1)

    def _by_age(self, histogram: np.ndarray) -> Int[np.ndarray, "points aoi ages replicas"]:
        """Reshape a flat histogram of `Counts` by user and age, and drop its unused bin 0."""
        points, _, replicas = histogram.shape
        return histogram[:, 1:].reshape(points, -1, self._shape.max_age, replicas)

    def _age_count_differences(
        self, state: State, counts: Counts
    ) -> Int[np.ndarray, "points aoi ages replicas"]:
        """Return the slots spent at each age, less those spent at the age below.

        The age is a sawtooth: from each trough to the next peak it spends one slot at every age. So
        the difference at an age is the number of troughs at it, less the number of peaks just below
        it. That does not hold at the cap, where the age can stay for many slots.
        """
        peaks = self._by_age(counts.peaks)
        differences = np.empty(peaks.shape, np.int32)
        # If troughs were not counted, each delivery has its trough at age 1.
        differences[:, :, 0] = peaks.sum(axis=2) if counts.troughs is None else 0
        np.negative(peaks[:, :, :-1], out=differences[:, :, 1:])
        if counts.troughs is not None:
            differences += self._by_age(counts.troughs)
        # The first rise began at the first age, and the last has not yet spent a slot at the
        # current age.
        points, users, replicas = np.ix_(*map(np.arange, self._first_ages.shape))
        differences[points, users, self._first_ages - 1, replicas] += 1
        differences[points, users, self._ages(state) - 1, replicas] -= 1
        return differences

    def _age_counts(
        self, state: State, counts: Counts
    ) -> Int[np.ndarray, "points aoi ages replicas"]:
        """Return the slots spent at each age. The cap gets those that no lower age accounts for."""
        age_counts = self._age_count_differences(state, counts)
        np.cumsum(age_counts, axis=2, out=age_counts)
        slots = frames_with_slot(counts.frame_lengths).sum(axis=1, keepdims=True)
        age_counts[:, :, -1] = slots - age_counts[:, :, :-1].sum(axis=2)
        return age_counts

    def _total_cost(self, state: State, counts: Counts) -> Float[np.ndarray, "points replicas"]:
        if not self._shape.linear_costs:
            return np.einsum("pua,puar->pr", self._costs, self._age_counts(state, counts))
        # It is quicker to skip the histogram, and subtract from the cost of always being at the
        # cap. With a steep non-linear cost, that subtraction would lose the result in rounding.
        slots = frames_with_slot(counts.frame_lengths).sum(axis=1)
        always_at_cap = self._costs[..., -1].sum(axis=1)[:, None] * slots
        differences = self._age_count_differences(state, counts)
        return always_at_cap - np.einsum("pua,puar->pr", self._total_cost_below_cap, differences)

    def _usage(self, backend: Backend) -> Int[np.ndarray, "points constraints replicas"]:
        constraints = np.array([usage[:4] for usage in self._shape.constraints], int).reshape(-1, 4)
        users, _, per_attempt, per_delivery = constraints.T
        deliveries = backend.read(lambda rollouts: rollouts.observer.deliveries)
        usage = per_delivery[:, None] * np.concatenate(deliveries, axis=1)
        if per_attempt.any():
            attempts = backend.read(lambda rollouts: rollouts.observer.attempts)
            usage += per_attempt[:, None] * attempts[:, :, users].sum(axis=1)
        return usage
