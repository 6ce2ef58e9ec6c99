"""The pieces that per-slot policies share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model import transitions
from aoi_jax.model.actions import TIE_TOLERANCE, Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System

_BURST = 2  # a budget's queue can always drain below this in time for the next transmission


def add_queue_drift(system: System, seen: Observation, priorities: Priorities) -> Priorities:
    """Add what an attempt does to the drift of each virtual queue."""
    shape, both = system.shape, list(priorities)
    for kind, success in enumerate((seen.aoi_success, seen.deadline_success)):
        for constraint in system.constraints:
            if not set(users := shape.users_by_kind[kind]).isdisjoint(constraint.users):
                backlog = system.constraint_entries(type(constraint), users, seen.backlogs, 0)
                used = constraint.usage(1, success) * (1 if constraint.at_least else -1)
                drift = backlog.astype(jnp.float32) * used
                both[kind] = both[kind] + drift
                if not constraint.at_least:  # rounding must not decide a tie with idling
                    both[kind] *= jnp.abs(both[kind]) > -TIE_TOLERANCE * drift
    return Priorities(*both)


def drift_plus_penalty(
    system: System, seen: Observation, aoi_index: Float[Array, " aoi"]
) -> Priorities:
    """Drift plus penalty: V times an AoI index, plus `Z p` for a target, less a budget's Z."""
    return add_queue_drift(system, seen, Priorities(system.V * aoi_index, 0))


def next_ages(system: System, seen: Observation) -> tuple[Int[Array, " aoi"], Int[Array, " aoi"]]:
    """In the next slot, without a delivery and with one."""

    def ages(delivered: bool) -> Array:
        by_group = []
        for group, variables in zip(system.groups, seen.variables, strict=True):
            source, axes = group.source, system.shape.stacked_axes(group.users)
            made = source.after_delivery() if delivered else source.after_no_delivery()
            by_group.append(transitions.apply(made, variables, axes, jnp.uint32(0)).get("age"))
        return system.gather_users(system.shape.users_by_kind[0], by_group, jnp.int32)

    return ages(False), ages(True)


def may_transmit(system: System, seen: Observation) -> list[Bool[Array, " _"] | None]:
    """For each kind: who is within its budget, and not seen to be off. None if all always are."""
    budgets = seen.aoi_overspent, seen.deadline_overspent
    limits = system.aoi_budget, system.deadline_budget
    chances, worth = (seen.aoi_success, seen.deadline_success), list[Any]()
    for users, overspent, limit, chance in zip(
        system.shape.users_by_kind, budgets, limits, chances, strict=True
    ):
        own = (
            (overspent < _BURST) & (limit > 0)
            if np.any(system.shape.may_be_skipped[users])
            else None
        )
        if system.knowledge == "current":
            own = (chance > 0) if own is None else own & (chance > 0)
        worth.append(own)
    return worth


def debt_first_priorities(
    system: System, seen: Observation, urgency: Float[Array, " aoi"]
) -> Priorities:
    """Users who are a whole packet behind a target (Z >= 1), by their Z; then AoI users by an
    `urgency` between 0 and 1/2; then, so that no slot is wasted, deadline users with a packet."""
    behind = seen.backlog >= 1 - TIE_TOLERANCE
    aoi, deadline = urgency, jnp.where(behind, seen.backlog, seen.backlog - 1)
    if "target" in system.shape.features:
        aoi = jnp.where(seen.aoi_backlog >= 1 - TIE_TOLERANCE, seen.aoi_backlog, aoi)
    both = zip((aoi, deadline), may_transmit(system, seen), strict=True)
    return Priorities(*(own if worth is None else jnp.where(worth, own, -2) for own, worth in both))
