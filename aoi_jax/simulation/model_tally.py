"""Read the raw counts of a batch of user models from its device."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.mdp.source import ModelSource, Signals
from aoi_jax.model.own_model.guard import is_own_model
from aoi_jax.model.shape import EVERYONE
from aoi_jax.model.signals import objective_weights
from aoi_jax.model.step import State
from aoi_jax.model.system import System
from aoi_jax.model.user_models.flow import Flow
from aoi_jax.model.user_models.wrapper import innermost
from aoi_jax.simulation.backends import Backend
from aoi_jax.simulation.model_counts import ModelCounts, users_with_queue
from aoi_jax.simulation.tally import Recorder, frames_with_slot, state_and_counts


class ModelTally(NamedTuple):
    """The raw counts of one point with user models. `Tally` describes the fields that it shares."""

    signal_sums: Float[np.ndarray, "signals users replicas"]  # In the order of `Signals`.
    age_counts: Int[np.ndarray, "users_with_age ages replicas"]
    peak_sums: Float[np.ndarray, "users_with_age replicas"]
    beyond_cap: Float[np.ndarray, "aoi replicas"]
    attempts: Int[np.ndarray, "slots users replicas"]
    frames_with_slot: Int[np.ndarray, "slots replicas"]
    backlog_sum: Float[np.ndarray, "constraints replicas"]
    cumulative_usage: Float[np.ndarray, "checkpoints constraints replicas"]
    backlog_samples: Float[np.ndarray, "checkpoints constraints replicas"]
    cumulative_cost: Float[np.ndarray, "parts replicas"]  # The objective's total.
    cumulative_slots: Float[np.ndarray, "parts replicas"]
    cumulative_collisions: Float[np.ndarray, "parts replicas"]


def _waiting_packets(system: System, state: State) -> Int[np.ndarray, "points users replicas"]:
    """Return the packets of flows that arrived before the current slot, and are still held."""
    waiting = np.zeros(state.picked.shape, int)
    for group, variables in zip(system.groups, state.variables, strict=True):
        assert isinstance(group.source, ModelSource)
        model = innermost(group.source.program.example)
        if isinstance(model, Flow):
            earlier = model.held_packets(variables) - model.just_arrived(variables)
            waiting[:, list(group.users)] = earlier
    return waiting


class ModelRecorder(Recorder):
    """Samples a batch whose rollouts keep `ModelCounts`."""

    def __init__(self, systems: Sequence[System], frames: int, backend: Backend) -> None:
        super().__init__(systems, frames)
        self._weights = np.array([objective_weights(system) for system in systems])
        first_state = backend.read(lambda rollouts: rollouts.state)
        self._waiting_at_start = _waiting_packets(self._system, first_state)

    def tallies(self, backend: Backend) -> list[ModelTally]:
        state, counts = backend.read(state_and_counts)
        points, users_with_age, replicas = counts.peak_sums.shape
        by_age = points, users_with_age, len(self._shape.ages), replicas
        all_points = ModelTally(
            signal_sums=self._signal_sums(state, counts),
            age_counts=counts.age_counts.reshape(by_age),
            peak_sums=counts.peak_sums,
            beyond_cap=counts.beyond_cap.cost + self._unknown_beyond_cap()[:, None],
            **self._shared_fields(counts),
        )
        return [ModelTally(*arrays) for arrays in zip(*all_points, strict=True)]

    def _unknown_beyond_cap(self) -> Float[np.ndarray, " aoi"]:
        """Return NaN for an own model, which does not say how it would go on, and else 0."""
        by_group = []
        for group in self._system.groups:
            assert isinstance(group.source, ModelSource)
            is_own = is_own_model(group.source.program.example)
            by_group.append(np.full(len(group.users), np.nan if is_own else 0.0))
        return np.asarray(self._system.gather_users(self._shape.users_by_kind[0], by_group))

    def _signal_sums(
        self, state: State, counts: ModelCounts
    ) -> Float[np.ndarray, "points signals users replicas"]:
        """Return the sums of the signals, with the packets that were really dropped as `drops`.

        That signal has the right mean, but for a deadline user it stands on the mean arrivals, and
        for a flow it includes the packets that are still waiting.
        """
        sums = counts.signal_sums
        drops = sums.drops - (_waiting_packets(self._system, state) - self._waiting_at_start)
        if counts.first_queues is not None:
            users = users_with_queue(self._shape)
            drops[:, users] = counts.first_queues[:, users] - sums.deliveries[:, users]
        return np.stack(sums._replace(drops=drops), axis=1)

    def _total_cost(
        self, state: State, counts: ModelCounts
    ) -> Float[np.ndarray, "points replicas"]:
        # Adding the terms one by one keeps the digits the same for any number of replicas.
        terms = self._weights[..., None] * self._signal_sums(state, counts)
        return terms.reshape(len(terms), -1, terms.shape[-1]).cumsum(axis=1)[:, -1]

    def _usage(self, backend: Backend) -> Float[np.ndarray, "points constraints replicas"]:
        sums: Signals = backend.read(lambda rollouts: rollouts.observer.signal_sums)
        lengths = backend.read(lambda rollouts: rollouts.observer.frame_lengths)
        # A limit is on the mean cost of a slot, so each frame counts as using that mean.
        with_slot = frames_with_slot(lengths)
        mean_length = with_slot.sum(axis=1, keepdims=True) / with_slot[:, :1]
        sums = sums._replace(cost=sums.cost / mean_length)
        usage = []
        for constraint in self._system.constraints:
            by_user = getattr(sums, constraint.signal)
            if constraint.users == (EVERYONE,):
                usage.append(by_user.cumsum(axis=1)[:, -1:])
            else:
                usage.append(by_user[:, list(constraint.users)])
        return np.concatenate(usage, axis=1)
