"""What a rollout of user models counts as it runs, on its device.

A model's age may move in any way, so nothing is derived from deliveries as in `counts.py`. Each
user's signals are summed, and each age is counted in every slot.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.mdp.source import Signals
from aoi_jax.model.observation import Observation
from aoi_jax.model.shape import Shape
from aoi_jax.model.step import take_users
from aoi_jax.model.system import System
from aoi_jax.model.user_models.aging import aging_model
from aoi_jax.simulation.beyond_cap import BeyondCap
from aoi_jax.simulation.counts import add_at, count_collision
from aoi_jax.simulation.rollout import Slot


def users_with_queue(shape: Shape) -> list[int]:
    """Return the deadline users whose packets arrive at a frame's start, unlike a flow's."""
    members = enumerate(shape.members[: shape.deadline_users])
    return [user for user, member in members if any(axis.name == "queue" for axis in member.axes)]


def _is_held(system: System, slot: Slot) -> Bool[AnyArray, " aoi"]:
    """Mark the AoI users with a built-in model whose age only the cap kept from growing."""
    assert slot.after.signals is not None
    by_group = []
    for group, before, after in zip(
        system.groups, slot.before.variables, slot.after.variables, strict=True
    ):
        is_held: Any = np.zeros(len(group.users), bool)
        if model := aging_model(group.source):
            is_held = (before["age"] == model.max_age) & (after["age"] == model.max_age)
            if model.delivery_resets_age:
                is_held &= take_users(group.users, slot.after.signals.deliveries) == 0
        by_group.append(is_held)
    return system.gather_users(system.shape.users_by_kind[0], by_group, bool)


class ModelCounts(NamedTuple):
    """The running totals of one rollout, and the `Observer` of a run with user models."""

    signal_sums: Signals  # Each is in float64, with an entry for each user.
    # These two have an entry for each of `shape.users_with_age`.
    age_counts: Int[AnyArray, " bins"]  # Slots, by the user and then by each of `shape.ages`.
    peak_sums: Float[AnyArray, " users_with_age"]  # The ages just before deliveries, summed.
    beyond_cap: BeyondCap
    attempts: Int[AnyArray, "slots users"]  # Transmissions, by the slot of the frame and the user.
    frame_lengths: Int[AnyArray, " slots"]  # How many frames had 1, 2, ... slots.
    # The queues in the first slots of frames, summed; None if no user's packets come by the frame.
    first_queues: Int[AnyArray, " deadline"] | None
    backlog_sums: tuple[Float[AnyArray, "..."], ...]  # The virtual queues, summed over slots.
    collisions: Int[AnyArray, ""] | None  # The slots with one; None unless access is random.

    @classmethod
    def at_start(cls, system: System) -> Self:
        """Return the counts of a rollout that has not begun."""
        shape = system.shape
        users_with_age = len(shape.users_with_age)
        return cls(
            signal_sums=Signals(*[np.zeros(shape.users)] * len(Signals._fields)),
            age_counts=np.zeros(users_with_age * len(shape.ages), np.int32),
            peak_sums=np.zeros(users_with_age),
            beyond_cap=BeyondCap.at_start(system),
            attempts=np.zeros((shape.frame_length, shape.users), np.int32),
            frame_lengths=np.zeros(shape.frame_length, np.int32),
            first_queues=np.zeros(shape.deadline_users, np.int64)
            if users_with_queue(shape)
            else None,
            backlog_sums=tuple(np.zeros(len(entry.users)) for entry in system.constraints),
            collisions=np.zeros((), np.int32) if shape.random_access else None,
        )

    def with_frame(self, seen: Observation) -> Self:
        """Count a frame's length and its packets, from what is seen in its first slot."""
        lengths = add_at(self.frame_lengths, seen.slots_left - 1, 1)
        queues = None if self.first_queues is None else self.first_queues + seen.queue
        return self._replace(frame_lengths=lengths, first_queues=queues)

    def with_slot(self, system: System, slot: Slot) -> Self:
        """Count one slot, unless it lies beyond the end of a short frame."""

        def if_happened(value: Any) -> Any:
            return value if slot.happened is True else jnp.where(slot.happened, value, 0)

        def summed(totals: Any, values: Any) -> list[Any]:
            return [total + if_happened(value) for total, value in zip(totals, values, strict=True)]

        signals = slot.after.signals
        assert signals is not None
        picked = if_happened(slot.after.picked.astype(jnp.int32))
        counts = self._replace(
            signal_sums=Signals(*summed(self.signal_sums, signals)),
            attempts=add_at(self.attempts, slot.number, picked),
            collisions=count_collision(self.collisions, slot),
            backlog_sums=tuple(summed(self.backlog_sums, slot.before.backlogs)),
        )
        users, all_ages = system.shape.users_with_age, system.shape.ages
        if not users:
            return counts
        ages = system.gather_users(users, [state.get("age") for state in slot.before.variables])
        bins_of_age_0 = np.arange(len(users), dtype=np.int32) * len(all_ages) - all_ages.start
        return counts._replace(
            age_counts=add_at(self.age_counts, bins_of_age_0 + ages, jnp.int32(slot.happened)),
            peak_sums=self.peak_sums + if_happened(take_users(users, signals.deliveries) * ages),
            beyond_cap=self.beyond_cap.with_slot(system, _is_held(system, slot), slot.happened),
        )
