"""The terms and rules that several per-slot policies use to compute their priorities."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model import transitions
from aoi_jax.model.actions import Priorities
from aoi_jax.model.observation import Observation
from aoi_jax.model.selection import TIE_TOLERANCE
from aoi_jax.model.system import System

# A user may transmit while the virtual queue of its budget is below this. A transmission adds 1,
# and the queue can always drain below 2 in time for the next transmission that the budget allows.
_MAX_BUDGET_BACKLOG = 2
# Under debt first, this is below the priority of every user who may transmit, which is at least -1.
_LAST_PRIORITY = -2


def add_queue_drift(system: System, seen: Observation, priorities: Priorities) -> Priorities:
    """Add to each user's priority how much a transmission would lower the Lyapunov drift.

    Each of the user's constraints contributes its virtual queue Z times the expected usage of one
    transmission. So a target adds `Z p`, for the success probability p, and a budget subtracts Z.
    """
    totals = list(priorities)  # for the AoI users, and then for the deadline users
    for kind, success in enumerate((seen.aoi_success, seen.deadline_success)):
        users = system.shape.users_by_kind[kind]
        for constraint in system.constraints:
            if set(users).isdisjoint(constraint.users):
                continue
            backlog = system.constraint_entries(type(constraint), users, seen.backlogs, 0)
            signed_usage = constraint.usage(1, success) * (1 if constraint.at_least else -1)
            drift = backlog.astype(jnp.float32) * signed_usage
            totals[kind] = totals[kind] + drift
            if not constraint.at_least:
                # A user with a budget is picked only if its priority is above 0. So that rounding
                # does not decide this, a total that is within rounding of 0 becomes exactly 0.
                totals[kind] *= jnp.abs(totals[kind]) > -TIE_TOLERANCE * drift
    return Priorities(*totals)


def drift_plus_penalty(
    system: System, seen: Observation, aoi_index: Float[Array, " aoi"]
) -> Priorities:
    """Return the drift-plus-penalty priorities, `V index + Z p - Y`.

    The index is `aoi_index` for an AoI user, and 0 for a deadline user. p is the success
    probability. Z and Y are the virtual queues of the user's target and budget, or 0 without one.
    """
    return add_queue_drift(system, seen, Priorities(system.V * aoi_index, 0))


def next_ages(system: System, seen: Observation) -> tuple[Int[Array, " aoi"], Int[Array, " aoi"]]:
    """Return each AoI user's age in the next slot, first without a delivery and then with one."""

    def ages(delivered: bool) -> Array:
        ages_by_group = []
        for group, variables in zip(system.groups, seen.variables, strict=True):
            source = group.source
            axes = system.shape.stacked_axes(group.users)
            transition = source.after_delivery() if delivered else source.after_no_delivery()
            # The random draw decides the next arrival, and not the age, so any value will do.
            next_variables = transitions.apply(transition, variables, axes, jnp.uint32(0))
            ages_by_group.append(next_variables.get("age"))
        aoi_users, _ = system.shape.users_by_kind
        return system.gather_users(aoi_users, ages_by_group, jnp.int32)

    return ages(delivered=False), ages(delivered=True)


def may_transmit(system: System, seen: Observation) -> list[Bool[Array, " _"] | None]:
    """Return which users are within their budgets, and do not have a channel that is seen as off.

    There is one mask for the AoI users and one for the deadline users. A mask is None if neither
    condition can ever fail in this system, so that the caller can skip the work.
    """
    masks = []
    for users, budget_backlog, budget, success in zip(
        system.shape.users_by_kind,
        (seen.aoi_overspent, seen.deadline_overspent),
        (system.aoi_budget, system.deadline_budget),
        (seen.aoi_success, seen.deadline_success),
        strict=True,
    ):
        allowed = None
        if np.any(system.shape.may_be_skipped[users]):
            allowed = (budget_backlog < _MAX_BUDGET_BACKLOG) & (budget > 0)
        if system.knowledge == "current":
            is_on = success > 0
            allowed = is_on if allowed is None else allowed & is_on
        masks.append(allowed)
    return masks


def debt_first_priorities(
    system: System, seen: Observation, urgency: Float[Array, " aoi"]
) -> Priorities:
    """Return priorities that rank the users in four classes, from first to last.

    1. Users who are at least a whole packet behind a target (Z >= 1), by their virtual queue Z.
    2. The other AoI users, by their `urgency`, which must lie between 0 and 1/2.
    3. The other deadline users, by Z - 1, so that no slot is wasted while there is a packet.
    4. Users who are over their budget, or whose channel is seen to be off.
    """
    is_behind = seen.backlog >= 1 - TIE_TOLERANCE
    deadline = jnp.where(is_behind, seen.backlog, seen.backlog - 1)
    aoi = urgency
    if "target" in system.shape.features:
        aoi = jnp.where(seen.aoi_backlog >= 1 - TIE_TOLERANCE, seen.aoi_backlog, aoi)
    aoi_allowed, deadline_allowed = may_transmit(system, seen)
    if aoi_allowed is not None:
        aoi = jnp.where(aoi_allowed, aoi, _LAST_PRIORITY)
    if deadline_allowed is not None:
        deadline = jnp.where(deadline_allowed, deadline, _LAST_PRIORITY)
    return Priorities(aoi, deadline)
