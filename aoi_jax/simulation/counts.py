"""What a rollout counts as it runs, on its device.

The histogram of ages is not updated in every slot. Between deliveries an age grows by 1 a slot, so
the ages just before and just after each delivery (its *peak* and its *trough*) determine the whole
histogram. Only those are counted here, and `tally.py` derives the histogram from them.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.observation import Observation
from aoi_jax.model.step import State, take_users
from aoi_jax.model.system import System
from aoi_jax.model.transitions import Reset, changing
from aoi_jax.simulation.beyond_cap import BeyondCap
from aoi_jax.simulation.rollout import Slot


def ages_in(system: System, state: State) -> Int[AnyArray, " aoi ..."]:
    """Return the AoI users' ages, which the state holds group by group, as one array."""
    aoi_users, _ = system.shape.users_by_kind
    ages = [variables.get("age") for variables in state.variables]
    return system.gather_users(aoi_users, ages, np.int32)


def _every_trough_is_1(system: System) -> bool:
    """Whether a delivery always resets the age to 1, so that troughs need not be counted."""
    aoi_sources = [group.source for group in system.groups if group.source.weight is not None]
    return all(
        isinstance(transition, Reset) and transition.value == 1
        for source in aoi_sources
        for transition in changing(source.after_delivery(), "age")
    )


def add_at(counts: Int[Array, "rows ..."], rows: Int[Array, "*some"], added: Any) -> Array:
    """Return the counts after `np.add.at(counts, rows, added)`. The rows must be in range."""
    # JAX always checks an index, and an unsigned one is the quickest to check.
    return counts.at[rows.astype(jnp.uint32)].add(added, mode="clip")


def count_collision(collisions: Int[AnyArray, ""] | None, slot: Slot) -> Int[AnyArray, ""] | None:
    if collisions is None or slot.after.collided is None:
        return None
    return collisions + (slot.after.collided.any() & slot.happened).astype(jnp.int32)


def _count_delivered_ages(
    system: System,
    histogram: Int[Array, " bins"],
    ages: Int[Array, " aoi"],
    delivered: Bool[Array, " aoi"],
) -> Int[Array, " bins"]:
    """Return the histogram with one more count at the age of each user who had a delivery.

    The bin of an age is `user * max_age + age`. Bin 0, which is never read, takes the counts of the
    users who had no delivery.
    """
    shape = system.shape
    bins = jnp.where(delivered, jnp.arange(len(ages), dtype=jnp.int32) * shape.max_age + ages, 0)
    if shape.transmissions == 1:
        bins = bins.max()  # At most one bin is not 0, so one addition serves all users.
    return add_at(histogram, bins, 1)


class Counts(NamedTuple):
    """The running totals of a rollout, and the `Observer` of a normal run.

    The shapes are those of one rollout. Each tuple has an array for each of `system.constraints`,
    with an entry for each user under that constraint.
    """

    peaks: Int[AnyArray, " bins"]  # Deliveries, by the user and the age just before.
    troughs: Int[AnyArray, " bins"] | None  # The same by the age just after; None if always 1.
    attempts: Int[AnyArray, "slots users"]  # Transmissions, by the slot of the frame and the user.
    frame_lengths: Int[AnyArray, " slots"]  # How many frames had 1, 2, ... slots.
    deliveries: tuple[Int[AnyArray, "..."], ...]
    arrivals: Int[AnyArray, " deadline"]
    backlog_sums: tuple[Float[AnyArray, "..."], ...]  # The virtual queues, summed over slots.
    beyond_cap: BeyondCap
    collisions: Int[AnyArray, ""] | None  # The slots with one; None unless access is random.

    @classmethod
    def at_start(cls, system: System) -> Self:
        """Return the counts of a rollout that has not begun."""
        shape = system.shape
        histogram = np.zeros(1 + shape.aoi_users * shape.max_age, np.int32)
        user_counts = [len(constraint.users) for constraint in system.constraints]
        return cls(
            peaks=histogram,
            troughs=None if _every_trough_is_1(system) else histogram,
            attempts=np.zeros((shape.frame_length, shape.users), np.int32),
            frame_lengths=np.zeros(shape.frame_length, np.int32),
            deliveries=tuple(np.zeros(users, np.int32) for users in user_counts),
            arrivals=np.zeros(shape.deadline_users, np.int64),
            backlog_sums=tuple(np.zeros(users) for users in user_counts),
            beyond_cap=BeyondCap.at_start(system),
            collisions=np.zeros((), np.int32) if shape.random_access else None,
        )

    def with_frame(self, seen: Observation) -> Self:
        """Count a frame's length and its packets, from what is seen in its first slot."""
        lengths = add_at(self.frame_lengths, seen.slots_left - 1, 1)
        return self._replace(frame_lengths=lengths, arrivals=self.arrivals + seen.queue)

    def with_slot(self, system: System, slot: Slot) -> Self:
        """Count one slot, unless it lies beyond the end of a short frame."""

        def if_happened(value: Any, otherwise: Any = 0) -> Any:
            # With a fixed frame length `happened` is Python's True, and no test is compiled.
            return value if slot.happened is True else jnp.where(slot.happened, value, otherwise)

        picked = if_happened(slot.after.picked, False)
        delivered = if_happened(slot.after.delivered, False)
        counts = self._replace(
            attempts=add_at(self.attempts, slot.number, picked.astype(jnp.int32)),
            collisions=count_collision(self.collisions, slot),
            deliveries=tuple(
                total + take_users(constraint.users, delivered)
                for total, constraint in zip(self.deliveries, system.constraints, strict=True)
            ),
            backlog_sums=tuple(
                total + if_happened(backlog)
                for total, backlog in zip(self.backlog_sums, slot.before.backlogs, strict=True)
            ),
        )
        if not system.shape.aoi_users:
            return counts

        aoi_delivered = delivered[system.shape.deadline_users :]
        ages_before = ages_in(system, slot.before)
        ages_after = ages_in(system, slot.after)
        if self.troughs is not None:
            troughs = _count_delivered_ages(system, self.troughs, ages_after, aoi_delivered)
            counts = counts._replace(troughs=troughs)
        is_held = (ages_before == system.max_age) & ~aoi_delivered
        return counts._replace(
            peaks=_count_delivered_ages(system, self.peaks, ages_before, aoi_delivered),
            beyond_cap=self.beyond_cap.with_slot(system, is_held, slot.happened),
        )
