"""Derive the histograms and the costs of sawtooth ages from their peaks and troughs, on the host.

The first axis of each array is the points, and the last is the replicas.
"""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from aoi_jax.model.cost_scales import costs_by_age
from aoi_jax.model.step import State
from aoi_jax.model.system import System
from aoi_jax.simulation.backends import Backend
from aoi_jax.simulation.counts import Counts, ages_in, users_by_age

ByAge = Int[np.ndarray, "points users ages replicas"]

_MIN_ROW_FOR_LOOP = 512


class SawtoothAges:
    """The sawtooth ages of a batch, from the state in which measuring started."""

    def __init__(self, systems: Sequence[System], first_state: State) -> None:
        self._system = systems[0]
        self.users, _ = users_by_age(self._system.shape)
        self._costs = np.stack([costs_by_age(system, self.users) for system in systems])
        members = (self._system.shape.members[user] for user in self.users)
        self._is_linear = all(member.structure.age_cost == "linear" for member in members)
        self._first_ages = self._ages(first_state)

    def _ages(self, state: State) -> Int[np.ndarray, "points users replicas"]:
        points, _, replicas = state.picked.shape
        users_first = tuple(
            {name: values.swapaxes(0, 1) for name, values in group.items()}
            for group in state.variables
        )
        ages = ages_in(self._system, state._replace(variables=users_first), self.users)
        return ages.reshape(-1, points, replicas).swapaxes(0, 1)

    def read(self, backend: Backend) -> tuple[State, Counts]:
        """Read a batch. Its peaks and troughs come by user and age, as far as any age has come."""
        state, counts = backend.read(
            lambda rollouts: (rollouts.state, rollouts.observer._replace(peaks=None, troughs=None))
        )
        ages = max(counts.oldest.max() or self._system.max_age, self._ages(state).max(initial=1))
        ages, users = min(ages, self._system.max_age), len(self.users)
        histograms = backend.read(
            lambda rollouts: (rollouts.observer.peaks, rollouts.observer.troughs),
            entries=slice(users, users * (1 + ages)),
        )
        points, replicas = counts.oldest.shape
        peaks, troughs = jax.tree.map(
            lambda bins: bins.reshape(points, ages, users, replicas).swapaxes(1, 2), histograms
        )
        return state, counts._replace(peaks=peaks, troughs=troughs)

    def _differences(self, state: State, counts: Counts) -> ByAge:
        """Return the slots spent at each age, less those spent at the age below.

        From each trough to the next peak, an age spends one slot at every value. So the difference
        at an age is the number of troughs at it, less the number of peaks just below it. That does
        not hold at the cap, where the age can stay for many slots.
        """
        peaks = np.asarray(counts.peaks)
        differences = np.empty_like(peaks)
        # If troughs were not counted, each delivery has its trough at age 1.
        differences[:, :, 0] = peaks.sum(axis=2) if counts.troughs is None else 0
        np.negative(peaks[:, :, :-1], out=differences[:, :, 1:])
        if counts.troughs is not None:
            differences += counts.troughs

        # The first rise began at the first age, and the last has not yet spent a slot at the
        # current age.
        points, users, replicas = np.ix_(*map(np.arange, self._first_ages.shape))
        differences[points, users, self._first_ages - 1, replicas] += 1
        differences[points, users, self._ages(state) - 1, replicas] -= 1
        return differences

    def age_counts(self, state: State, counts: Counts, slots: np.ndarray) -> ByAge:
        """Return the slots spent at each age. The last age gets all that are left."""
        age_counts = self._differences(state, counts)
        # This is a cumulative sum. NumPy's would go through one user and replica at a time.
        if age_counts[:, :, 0].size < _MIN_ROW_FOR_LOOP:
            np.cumsum(age_counts, axis=2, out=age_counts)
        else:
            for age in range(1, age_counts.shape[2]):
                age_counts[:, :, age] += age_counts[:, :, age - 1]
        age_counts[:, :, -1] = slots[:, None] - age_counts[:, :, :-1].sum(axis=2)
        return age_counts

    def costs(
        self, state: State, counts: Counts, slots: Int[np.ndarray, "points replicas"]
    ) -> Float[np.ndarray, "points users replicas"]:
        """Return each user's cost, summed over the slots so far."""
        last_age = counts.peaks.shape[2]
        if not self._is_linear:
            by_age = self.age_counts(state, counts, slots)
            # Adding in turn gives the same digits, however many ages and replicas the batch has.
            terms = (self._costs[:, :, age, None] * by_age[:, :, age] for age in range(last_age))
            return functools.reduce(np.add, terms)

        # It is quicker to skip the histogram, and subtract from the cost of always being at the
        # last age. With a steep non-linear cost, that would lose the result in rounding.
        saved = np.append(np.arange(float(last_age)).cumsum()[::-1], 0)  # by growing from each age
        if counts.troughs is None:
            total = np.einsum("a,puar->pur", saved[0] - saved[1:], counts.peaks)
        else:
            total = np.einsum("a,puar->pur", saved[:-1], counts.troughs)
            total -= np.einsum("a,puar->pur", saved[1:], counts.peaks)
        total += saved[self._first_ages - 1] - saved[self._ages(state) - 1]
        return last_age * slots[:, None] - total
