"""What a rollout counts as it runs.

Ages are not counted slot by slot. Between deliveries an age climbs by 1 a slot, so the ages just
before and after each delivery (its peak and its trough) give the whole histogram.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.observation import Observation
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.source import Source
from aoi_jax.model.step import State, take_users
from aoi_jax.model.system import System
from aoi_jax.model.transitions import Reset, changing
from aoi_jax.simulation.rollout import Slot

_UNROLLED_USERS = 4


def ages_in(system: System, state: State) -> Int[AnyArray, " aoi ..."]:
    ages = [variables.get("age") for variables in state.variables]
    return system.gather_users(system.shape.users_by_kind[0], ages, np.int32)


def _every_trough_is_1(system: System) -> bool:
    sources = [group.source for group in system.groups if group.source.weight is not None]
    moves = [move for source in sources for move in changing(source.after_delivery(), "age")]
    return all(isinstance(move, Reset) and move.level == 1 for move in moves)


def _add_at(counts: Int[Array, "rows ..."], rows: Int[Array, "*some"], added: Any) -> Array:
    """The rows are known to be in range. An unsigned index is the quickest to check."""
    return counts.at[rows.astype(jnp.uint32)].add(added, mode="clip")


def _with_deliveries(
    system: System,
    histogram: Int[Array, " bins"],
    ages: Int[Array, " aoi"],
    updated: Bool[Array, " aoi"],
) -> Int[Array, " bins"]:
    """Each user has a bin for each age. Bin 0 takes the counts of those who had no delivery."""
    shape = system.shape
    bins = jnp.where(updated, jnp.arange(len(ages), dtype=jnp.int32) * shape.max_age + ages, 0)
    if shape.transmissions == 1:  # then at most one user has a bin of its own to count in
        bins = bins.max()
    return _add_at(histogram, bins, 1)


def _cost_beyond_cap(system: System, true_ages: Int[Array, " aoi"]) -> Float[Array, " aoi"]:
    cap = system.max_age
    if system.shape.linear_costs:
        return jnp.maximum(true_ages - cap, 0).astype(float)

    def of_user(_: None, user: tuple[Source, Array, Array]) -> tuple[None, Float[Array, ""]]:
        """Other costs are slow to compute, and an age is seldom beyond the cap."""
        source, age, at_cap = user
        return None, lax.cond(
            age > cap, lambda: source.cost(age.astype(float)) - at_cap, lambda: 0.0
        )

    by_group: list[Array | None] = []
    for group in system.groups:
        if group.source.weight is None:
            by_group.append(None)
            continue
        ages = take_users([user - system.shape.deadline_users for user in group.users], true_ages)
        users = group.source, ages, group.source.cost(jnp.full(len(ages), cap, float))
        by_group.append(lax.scan(of_user, None, users, unroll=_UNROLLED_USERS)[1])
    return system.gather_users(system.shape.users_by_kind[0], by_group)


class Counts(NamedTuple):
    """The shapes are those of one rollout."""

    peaks: Int[AnyArray, " bins"]
    troughs: Int[AnyArray, " bins"] | None  # None if a delivery always sets the age to 1
    picks: Int[AnyArray, "slots users"]
    frame_lengths: Int[AnyArray, " slots"]  # the frames of 1, 2, ... slots
    deliveries: tuple[Int[AnyArray, "..."], ...]  # for each constraint
    arrivals: Int[AnyArray, " deadline"]
    backlog_sums: tuple[Float[AnyArray, "..."], ...]  # over slots, for each constraint
    beyond_cap: Float[AnyArray, " aoi"]  # the cost that the cap on age hid
    true_ages: Int[AnyArray, " aoi"]  # as they would be with no cap

    @classmethod
    def at_start(cls, system: System) -> Self:
        shape = system.shape
        histogram = np.zeros(1 + shape.aoi_users * shape.max_age, np.int32)
        first_ages = [
            axis.first for user in shape.members for axis in user.axes if axis.name == "age"
        ]
        return cls(
            peaks=histogram,
            troughs=None if _every_trough_is_1(system) else histogram,
            picks=np.zeros((shape.frame_length, shape.users), np.int32),
            frame_lengths=np.zeros(shape.frame_length, np.int32),
            deliveries=tuple(np.zeros(len(limit.users), np.int32) for limit in system.constraints),
            arrivals=np.zeros(shape.deadline_users, np.int64),
            backlog_sums=tuple(np.zeros(len(limit.users)) for limit in system.constraints),
            beyond_cap=np.zeros(shape.aoi_users),
            true_ages=np.array(first_ages, np.int32),
        )

    def with_frame(self, seen: Observation) -> Self:
        lengths = _add_at(self.frame_lengths, seen.slots_left - 1, 1)
        return self._replace(frame_lengths=lengths, arrivals=self.arrivals + seen.queue)

    def with_slot(self, system: System, slot: Slot) -> Self:
        def if_happened(change: Any, otherwise: Any = 0) -> Any:
            return change if slot.happened is True else jnp.where(slot.happened, change, otherwise)

        picked = if_happened(slot.after.picked, False)
        delivered = if_happened(slot.after.delivered, False)
        sums = zip(self.backlog_sums, slot.before.backlogs, strict=True)
        limits = zip(self.deliveries, system.constraints, strict=True)
        counts = self._replace(
            picks=_add_at(self.picks, slot.number, picked.astype(jnp.int32)),
            deliveries=tuple(total + take_users(limit.users, delivered) for total, limit in limits),
            backlog_sums=tuple(total + if_happened(backlog) for total, backlog in sums),
        )
        if not system.shape.aoi_users:
            return counts
        updated = delivered[system.shape.deadline_users :]
        peaks, troughs = ages_in(system, slot.before), ages_in(system, slot.after)
        if self.troughs is not None:
            counts = counts._replace(
                troughs=_with_deliveries(system, self.troughs, troughs, updated)
            )
        return counts._replace(
            peaks=_with_deliveries(system, self.peaks, peaks, updated),
            beyond_cap=self.beyond_cap + if_happened(_cost_beyond_cap(system, self.true_ages)),
            true_ages=jnp.where(updated, troughs, self.true_ages + jnp.int32(slot.happened)),
        )
