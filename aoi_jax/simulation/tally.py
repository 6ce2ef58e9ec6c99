"""Read a batch's raw counts off its device, at some frames of the run and at its end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.step import State
from aoi_jax.model.system import System, costs_by_age
from aoi_jax.simulation.backends import Backend
from aoi_jax.simulation.counts import Counts, ages_in
from aoi_jax.simulation.rollout import Rollout
from aoi_jax.simulation.settling import EARLY_SHARES

CHECKPOINTS = 64


class Tally(NamedTuple):
    """The raw counts of one point. Every array ends with an axis of replicas."""

    age_counts: Int[np.ndarray, "aoi ages replicas"]  # the slots spent at each age
    peaks: Int[np.ndarray, "aoi ages replicas"]  # deliveries, by the age before them
    beyond_cap: Float[np.ndarray, "aoi replicas"]  # the cost that the cap on age hid
    picks: Int[np.ndarray, "slots users replicas"]
    frames_with_slot: Int[np.ndarray, "slots replicas"]
    arrivals: Int[np.ndarray, "deadline replicas"]
    backlog_sum: Float[np.ndarray, "constraints replicas"]
    used_by: Int[np.ndarray, "checkpoints constraints replicas"]
    backlog_at: Float[np.ndarray, "checkpoints constraints replicas"]
    cost_by: Float[np.ndarray, "marks replicas"]  # weighted, and summed over users and slots
    slots_by: Float[np.ndarray, "marks replicas"]


def checkpoints(frames: int) -> Int[np.ndarray, " checkpoints"]:
    """The frame counts at which a run is sampled: about even on a log scale, up to the last."""
    count = min(frames, CHECKPOINTS)
    return np.maximum(np.rint(np.geomspace(1, frames, count)).astype(int), np.arange(1, count + 1))


def marks(frames: int) -> list[int]:
    """The checkpoints at which the early stretches of a run end, and then its last one."""
    shares = checkpoints(frames) / frames
    return [int(np.abs(shares - share).argmin()) for share in (*EARLY_SHARES, 1)]


class Recorder:
    """Made when measuring starts. Arrays here lead with points and end with replicas."""

    def __init__(self, systems: Sequence[System], frames: int, backend: Backend) -> None:
        self._system, self._shape, self._marks = systems[0], systems[0].shape, marks(frames)
        units = [np.concatenate([limit.unit for limit in system.constraints]) for system in systems]
        self._units = np.stack(units)[..., None]
        self._costs = np.stack(
            [system.weight[:, None] * costs_by_age(system) for system in systems]
        )
        # A climb from some age up to the cap costs this much less than staying at the cap.
        self._saved = (self._costs[..., -1:] - self._costs)[..., ::-1].cumsum(axis=-1)[..., ::-1]
        self._first_ages = self._ages(backend.read(lambda rollouts: rollouts.state))
        self._samples: list[tuple[np.ndarray, np.ndarray]] = []
        self._totals: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _ages(self, state: State) -> Int[np.ndarray, "points aoi replicas"]:
        points, _, replicas = state.picked.shape
        users_first = [
            {name: level.swapaxes(0, 1) for name, level in group.items()}
            for group in state.variables
        ]
        ages = ages_in(self._system, state._replace(variables=tuple(users_first)))
        return ages.reshape(-1, points, replicas).swapaxes(0, 1)

    def _in_packets(
        self, backlogs: Sequence[np.ndarray]
    ) -> Float[np.ndarray, "points constraints replicas"]:
        return np.concatenate(backlogs, axis=1) / self._units

    def _by_age(self, histogram: np.ndarray) -> Int[np.ndarray, "points aoi ages replicas"]:
        points, _, replicas = histogram.shape
        return histogram[:, 1:].reshape(points, -1, self._shape.max_age, replicas)

    def _climbs(self, state: State, counts: Counts) -> Int[np.ndarray, "points aoi ages replicas"]:
        """Between deliveries an age climbs by 1 a slot. This gives the climbs that began at each
        age, less those that ended just below it. Its running sum is the slots at each age, but for
        the cap, which has the other slots."""
        ended = self._by_age(counts.peaks)
        climbs = np.empty(ended.shape, np.int32)
        climbs[:, :, 0] = ended.sum(axis=2) if counts.troughs is None else 0
        np.negative(ended[:, :, :-1], out=climbs[:, :, 1:])
        if counts.troughs is not None:
            climbs += self._by_age(counts.troughs)
        points, users, replicas = np.ogrid[tuple(map(slice, self._first_ages.shape))]
        climbs[points, users, self._first_ages - 1, replicas] += 1
        climbs[points, users, self._ages(state) - 1, replicas] -= 1
        return climbs

    def _age_counts(
        self, state: State, counts: Counts
    ) -> Int[np.ndarray, "points aoi ages replicas"]:
        at_age = self._climbs(state, counts)
        np.cumsum(at_age, axis=2, out=at_age)
        slots = _frames_with_slot(counts).sum(axis=1, keepdims=True)
        at_age[:, :, -1] = slots - at_age[:, :, :-1].sum(axis=2)
        return at_age

    def _cost(self, state: State, counts: Counts) -> Float[np.ndarray, "points replicas"]:
        if not self._shape.linear_costs:  # the quicker way would lose a steep cost in rounding
            return np.einsum("pua,puar->pr", self._costs, self._age_counts(state, counts))
        at_cap = self._costs[..., -1].sum(axis=1)[:, None] * _frames_with_slot(counts).sum(axis=1)
        return at_cap - np.einsum("pua,puar->pr", self._saved, self._climbs(state, counts))

    def _usage(self, backend: Backend) -> Int[np.ndarray, "points constraints replicas"]:
        user, _, per_attempt, per_delivery = np.array(self._shape.constraints, int).reshape(-1, 4).T
        deliveries = backend.read(lambda rollouts: rollouts.observer.deliveries)
        used = per_delivery[:, None] * np.concatenate(deliveries, axis=1)
        if per_attempt.any():
            picks = backend.read(lambda rollouts: rollouts.observer.picks)
            used += per_attempt[:, None] * picks[:, :, user].sum(axis=1)
        return used

    def sample(self, backend: Backend) -> None:
        """Call this at each checkpoint."""
        if len(self._samples) in self._marks:
            state, counts = backend.read(_state_and_counts)
            slots = _frames_with_slot(counts).sum(axis=1, dtype=float)
            self._totals[len(self._samples)] = self._cost(state, counts), slots
        backlogs = backend.read(lambda rollouts: rollouts.state.backlogs)
        self._samples.append((self._usage(backend), self._in_packets(backlogs)))

    def tallies(self, backend: Backend) -> list[Tally]:
        """One for each point, after the last checkpoint."""
        state, counts = backend.read(_state_and_counts)
        at_marks = [self._totals[mark] for mark in self._marks]
        used_by, backlog_at = (np.stack(each, axis=1) for each in zip(*self._samples, strict=True))
        cost_by, slots_by = (np.stack(each, axis=1) for each in zip(*at_marks, strict=True))
        batch = Tally(
            age_counts=self._age_counts(state, counts),
            peaks=self._by_age(counts.peaks),
            beyond_cap=counts.beyond_cap,
            picks=counts.picks,
            frames_with_slot=_frames_with_slot(counts),
            arrivals=counts.arrivals,
            backlog_sum=self._in_packets(counts.backlog_sums),
            used_by=used_by,
            backlog_at=backlog_at,
            cost_by=cost_by,
            slots_by=slots_by,
        )
        return list(map(Tally._make, zip(*batch, strict=True)))


def _frames_with_slot(counts: Counts) -> Int[np.ndarray, "points slots replicas"]:
    return counts.frame_lengths[:, ::-1].cumsum(axis=1, dtype=np.int64)[:, ::-1]


def _state_and_counts(rollouts: Rollout) -> tuple[State, Counts]:
    return rollouts.state, rollouts.observer
