"""Read a batch's raw counts from its device, at checkpoints during the run and at its end."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.mdp.description import SIGNALS
from aoi_jax.model.step import State
from aoi_jax.model.system import System
from aoi_jax.simulation.backends import Backend
from aoi_jax.simulation.control_variate import Control
from aoi_jax.simulation.counts import Counts, users_by_age
from aoi_jax.simulation.sawtooth import SawtoothAges
from aoi_jax.simulation.settling import EARLY_SHARES

CHECKPOINTS = 64  # A run is sampled this many times, or after each frame if it has fewer frames.


class Tally(NamedTuple):
    """The raw counts of one point. The last axis of every array is the replicas."""

    signal_sums: Float[np.ndarray, "signals users replicas"]  # In the order of `SIGNALS`.
    # The slots at each of `Shape.ages`. Ages at the end that nobody reached may be left out.
    age_counts: Int[np.ndarray, "with_age ages replicas"]
    peak_sums: Float[np.ndarray, "with_age replicas"]  # The ages just before deliveries, summed.
    beyond_cap: Float[np.ndarray, "aoi replicas"]  # The cost that the cap on age left out.
    attempts: Int[np.ndarray, "slots users replicas"]  # Transmissions, by the slot of the frame.
    frames_with_slot: Int[np.ndarray, "slots replicas"]  # The frames that lasted to each slot.
    backlog_sum: Float[np.ndarray, "constraints replicas"]  # In packets, summed over slots.
    cumulative_usage: Float[np.ndarray, "checkpoints constraints replicas"]
    backlog_samples: Float[np.ndarray, "checkpoints constraints replicas"]
    # These four are taken at the end of each early part that `settling` tests, and of the run.
    cumulative_cost: Float[np.ndarray, "parts replicas"]  # The objective's total.
    cumulative_control: Float[np.ndarray, "parts replicas"]  # It is NaN if there is none.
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


def _slots(
    frame_lengths: Int[np.ndarray, "points slots replicas"],
) -> Int[np.ndarray, "points replicas"]:
    """Return the slots of all those frames together."""
    return np.einsum("s,psr->pr", np.arange(1, frame_lengths.shape[1] + 1), frame_lengths)


def _carried_packets(system: System, state: State) -> Int[np.ndarray, "points users replicas"]:
    """Return the packets that are still held, although the signal `drops` has counted them."""
    carried = np.zeros(state.picked.shape, int)
    for group, variables in zip(system.groups, state.variables, strict=True):
        carried[:, list(group.users)] = group.view(variables).get("carried", 0)
    return carried


def _total(by_user: Float[np.ndarray, "points users replicas"]) -> np.ndarray:
    """Sum over the users. Adding them in turn gives the same digits for any number of replicas."""
    return by_user.cumsum(axis=1)[:, -1]


class Recorder:
    """Samples a batch at each checkpoint, and at the end makes a tally for each point.

    Create it when measuring starts, after any warm-up, because it notes the state at that time.
    The first axis of its arrays is the points, and the last is the replicas.
    """

    def __init__(
        self, systems: Sequence[System], controls: Sequence[Control], frames: int, backend: Backend
    ) -> None:
        self._controls = controls
        self._system, self._shape = systems[0], systems[0].shape
        self._part_ends = part_ends(frames)
        everyone = range(self._shape.users)
        units = [np.concatenate([each.unit for each in system.constraints]) for system in systems]
        self._units_per_packet = np.stack(units)[..., None]
        weights = [system.collect(everyone, system.problem.objective_weight) for system in systems]
        self._objective_weights = np.stack(weights)[..., None]

        first_state = backend.read(lambda rollouts: rollouts.state)
        self._sawtooth = SawtoothAges(systems, first_state)
        self._carried_at_start = _carried_packets(self._system, first_state)

        self._usage_samples: list[np.ndarray] = []
        self._backlog_samples: list[np.ndarray] = []
        # The totals of the objective, the control, the slots and the collisions, by checkpoint.
        self._totals: dict[int, tuple[np.ndarray, ...]] = {}

    def sample(self, backend: Backend) -> None:
        """Take the samples of one checkpoint. Call it at each checkpoint in turn."""
        checkpoint = len(self._usage_samples)
        if checkpoint in self._part_ends:
            state, counts = self._sawtooth.read(backend)
            slots = _slots(counts.frame_lengths).astype(float)
            collisions = 0 * slots + (0 if counts.collisions is None else counts.collisions)
            sum_of = functools.cache(
                functools.partial(self._signal_sum, state=state, counts=counts)
            )
            cost = _total(self._objective_weights * sum_of(self._system.problem.objective.signal))
            self._totals[checkpoint] = cost, self._control(sum_of, counts, slots), slots, collisions
        backlogs = backend.read(lambda rollouts: rollouts.state.backlogs)
        self._usage_samples.append(self._usage(backend))
        self._backlog_samples.append(self._in_packets(backlogs))

    def _control(
        self, sum_of: Callable[[str], np.ndarray], counts: Counts, slots: np.ndarray
    ) -> Float[np.ndarray, "points replicas"]:
        """Return the Lagrangian cost so far, less its long-run value and the regrets."""
        if not self._controls:
            return np.full(slots.shape, np.nan)
        _, weights, per_frame, per_slot = zip(*self._controls, strict=True)
        frames = counts.frame_lengths.sum(axis=1)
        total = -counts.regret - np.c_[list(per_frame)] * frames - np.c_[list(per_slot)] * slots
        for name, by_user in zip((*SIGNALS, "attempts"), np.stack(weights, 1), strict=True):
            if by_user.any():
                sums = counts.attempts.sum(axis=1) if name == "attempts" else sum_of(name)
                total += _total(by_user[..., None] * sums)
        return total

    def tallies(self, backend: Backend) -> list[Tally]:
        """Return a tally for each point. Call it after the last checkpoint."""
        state, counts = self._sawtooth.read(backend)
        age_counts, peak_sums = self._ages(state, counts)
        by_part = zip(*(self._totals[checkpoint] for checkpoint in self._part_ends), strict=True)
        cost, control, slots, collisions = (np.stack(samples, axis=1) for samples in by_part)
        # A researcher's model does not say how it would go on beyond a cap.
        is_known = self._system.collect(
            self._shape.users_by_kind[0],
            lambda group: np.full(len(group.users), group.program.is_built_in),
            bool,
        )
        all_points = Tally(
            signal_sums=np.stack([self._signal_sum(name, state, counts) for name in SIGNALS], 1),
            age_counts=age_counts,
            peak_sums=peak_sums,
            beyond_cap=np.where(is_known[:, None], counts.beyond_cap.cost, np.nan),
            attempts=counts.attempts,
            frames_with_slot=frames_with_slot(counts.frame_lengths),
            backlog_sum=self._in_packets(counts.backlog_sums),
            cumulative_usage=np.stack(self._usage_samples, axis=1),
            backlog_samples=np.stack(self._backlog_samples, axis=1),
            cumulative_cost=cost,
            cumulative_control=control,
            cumulative_slots=slots,
            cumulative_collisions=collisions,
        )
        return [Tally(*arrays) for arrays in zip(*all_points, strict=True)]

    def _ages(self, state: State, counts: Counts) -> tuple[np.ndarray, np.ndarray]:
        """Return the fields `age_counts` and `peak_sums`."""
        sawtooth, others = users_by_age(self._shape)
        slots = _slots(counts.frame_lengths)
        age_counts = self._sawtooth.age_counts(state, counts, slots)
        ages = np.arange(1.0, age_counts.shape[2] + 1)
        peak_sums = np.einsum("a,puar->pur", ages, counts.peaks)
        all_ages = self._shape.ages
        if not others and all_ages.start == 1:
            return age_counts, peak_sums

        points, replicas = slots.shape
        padded = np.zeros((points, len(sawtooth), len(all_ages), replicas), np.int32)
        if sawtooth:
            padded[:, :, all_ages.index(1) :][:, :, : len(ages)] = age_counts
        counted = counts.age_counts.reshape(points, len(others), len(all_ages), replicas)
        in_order = np.argsort(sawtooth + others)
        return (
            np.concatenate([padded, counted], axis=1)[:, in_order],
            np.concatenate([peak_sums, counts.peak_sums], axis=1)[:, in_order],
        )

    def _counted(
        self, name: str, sums: Sequence[dict[str, np.ndarray]], attempts: Any
    ) -> np.ndarray:
        """Return each user's total of a signal, as far as the sums and the attempts give it."""
        total = np.zeros(self._carried_at_start.shape)
        for group, of_group in zip(self._system.groups, sums, strict=True):
            users = list(group.users)
            if name in of_group:
                total[:, users] = of_group[name]
            elif group.program.facts.signal(name) == "attempt":
                total[:, users] = attempts[:, :, users].sum(axis=1)
        return total

    def _signal_sum(
        self, name: str, state: State, counts: Counts
    ) -> Float[np.ndarray, "points users replicas"]:
        """Return each user's total of a signal so far. `drops` are the packets really dropped."""
        total = self._counted(name, counts.signal_sums, counts.attempts)
        if name == "cost":
            slots = _slots(counts.frame_lengths)
            total[:, self._sawtooth.users] = self._sawtooth.costs(state, counts, slots)
        elif name == "deliveries":
            total[:, self._sawtooth.users] = counts.peaks.sum(axis=2)
        elif name == "drops":
            total -= _carried_packets(self._system, state) - self._carried_at_start
            members = enumerate(self._shape.members)
            users = [user for user, member in members if member.structure.frame_packets]
            deliveries = self._counted("deliveries", counts.signal_sums, counts.attempts)
            total[:, users] = counts.first_queues[:, users] - deliveries[:, users]
        return total

    def _usage(self, backend: Backend) -> Float[np.ndarray, "points constraints replicas"]:
        """Return how much of each constraint has been used so far."""
        constraints = self._system.constraints
        sums = backend.read(lambda rollouts: rollouts.observer.signal_sums)
        has_budget = any(constraint.kind.signal == "energy" for constraint in constraints)
        attempts = backend.read(lambda rollouts: rollouts.observer.attempts) if has_budget else None
        usages = []
        for kind, users in ((each.kind, list(each.users)) for each in constraints):
            by_user = self._counted(kind.signal, sums, attempts)
            if kind.per_slot:  # Each frame counts as using the mean of a slot.
                lengths = backend.read(lambda rollouts: rollouts.observer.frame_lengths)
                by_user *= (lengths.sum(axis=1) / _slots(lengths))[:, None]
            usages.append(_total(by_user)[:, None] if kind.is_shared else by_user[:, users])
        return np.concatenate(usages, axis=1)

    def _in_packets(
        self, backlogs: Sequence[np.ndarray]
    ) -> Float[np.ndarray, "points constraints replicas"]:
        return np.concatenate(backlogs, axis=1) / self._units_per_packet
