"""What a policy sees of the state: its argument `seen`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.actions import allowed_ways
from aoi_jax.model.constraints import Budget, Target
from aoi_jax.model.link import at_state
from aoi_jax.model.mdp.source import ModelSource
from aoi_jax.model.system import Group, System
from aoi_jax.model.transitions import Variables
from aoi_jax.model.user_models.flow import Flow
from aoi_jax.model.user_models.updates import ArrivingUpdates
from aoi_jax.model.user_models.wrapper import innermost


class Observation(NamedTuple):
    """What a policy sees at the start of a slot.

    An array over "aoi" or "deadline" has an entry for each user of that kind, in config order.
    """

    age: Int[Array, " aoi"]
    queue: Int[Array, " deadline"]  # The packets that are left in this frame.
    backlog: Float[Array, " deadline"]  # The virtual queue Z of the user's target.
    # The probability that a transmission in this slot succeeds.
    aoi_success: Float[Array, " aoi"]
    deadline_success: Float[Array, " deadline"]
    # Whether the channel state that the scheduler sees is above 0.
    aoi_good: Bool[Array, " aoi"]
    deadline_good: Bool[Array, " deadline"]
    slots_left: Int[Array, ""]  # The slots left in this frame, including this one.
    frame: Int[Array, ""]  # The number of this frame.
    coins: Float[Array, " 2"]  # Uniform random numbers in [0, 1), drawn anew for each slot.

    # These two are the whole state, for built-in policies that work with any source and constraint.
    variables: tuple[Variables, ...]  # The state variables of each group of users.
    backlogs: Float[Array, " constraints"]  # All virtual queues, in the order of `System.bounds`.

    # These are for features beyond the basic model. A virtual queue that a user lacks is 0.
    aoi_state: Int[Array, " aoi"]  # The channel state that the scheduler sees.
    deadline_state: Int[Array, " deadline"]
    has_update: Bool[Array, " aoi"]  # Whether the user holds an update to send.
    waited: Int[Array, " aoi"]  # The number of slots since that update arrived.
    aoi_backlog: Float[Array, " aoi"]  # The virtual queue of the user's target.
    aoi_overspent: Float[Array, " aoi"]  # The virtual queue of the user's budget.
    deadline_overspent: Float[Array, " deadline"]

    # Each state variable by name, for all users of a kind. It is 0 for a user who lacks it.
    aoi_variables: dict[str, Int[Array, " aoi"]]
    deadline_variables: dict[str, Int[Array, " deadline"]]
    # Whether a user may take each of its ways to send, as `system.aoi_actions` lists them.
    aoi_allowed: Bool[Array, "aoi actions"]
    deadline_allowed: Bool[Array, "deadline actions"]

    # These say who transmitted in the previous slot, and who succeeded. `after` fills them in.
    aoi_picked: Bool[Array, " aoi"] | None = None
    aoi_delivered: Bool[Array, " aoi"] | None = None
    deadline_picked: Bool[Array, " deadline"] | None = None
    deadline_delivered: Bool[Array, " deadline"] | None = None

    @property
    def levels(self) -> tuple[Variables, ...]:
        """Another name for `variables`, which users' policies may rely on."""
        return self.variables

    def after(
        self, picked: Bool[Array, " users"], delivered: Bool[Array, " users"]
    ) -> "Observation":
        """Return a copy that also says who was picked in the previous slot, and who delivered."""
        deadline_users = len(self.queue)
        return self._replace(
            aoi_picked=picked[deadline_users:],
            aoi_delivered=delivered[deadline_users:],
            deadline_picked=picked[:deadline_users],
            deadline_delivered=delivered[:deadline_users],
        )


def observe(
    system: System,
    variables: Sequence[Variables],
    backlogs: Float[Array, " constraints"],
    slots_left: Int[Array, ""],
    frame: Int[Array, ""],
    coins: Float[Array, " 2"],
) -> Observation:
    """Rearrange the state, which is held by group of users, into arrays by kind of user.

    The arguments are the fields of `Observation` that have the same names. So `backlogs` holds Z
    itself, unlike `State.backlogs`.
    """
    aoi, deadline = system.shape.users_by_kind

    def gather(users: range, by_group: Sequence[Any], dtype: Any = None) -> Array:
        return jnp.asarray(system.gather_users(users, by_group, dtype))

    def by_name(users: range) -> dict[str, Array]:
        return {
            name: gather(users, [_or_zeros(state, name) for state in variables], jnp.int32)
            for group, state in zip(system.groups, variables, strict=True)
            if group.users[0] in users
            for name in state
        }

    # These lists have an array for each group.
    channel_states = [state["channel"] for state in variables]
    good = [state > 0 for state in channel_states]
    success, queues, updates = zip(*map(_in_common_terms, system.groups, variables), strict=True)

    age = gather(aoi, [_or_zeros(state, "age") for state in variables], jnp.int32)
    queue = gather(deadline, queues, jnp.int32)
    aoi_success = gather(aoi, success)
    deadline_success = gather(deadline, success)
    aoi_good = gather(aoi, good, bool)
    deadline_good = gather(deadline, good, bool)
    backlog = backlogs[: len(deadline)]
    update = gather(aoi, updates, jnp.int32)
    aoi_allowed, deadline_allowed = allowed_ways(system, variables)
    return Observation(
        age=age,
        queue=queue,
        backlog=backlog,
        aoi_success=aoi_success,
        deadline_success=deadline_success,
        aoi_good=aoi_good,
        deadline_good=deadline_good,
        slots_left=slots_left,
        frame=frame,
        coins=coins,
        variables=tuple(variables),
        backlogs=backlogs,
        aoi_state=gather(aoi, channel_states, jnp.int32),
        deadline_state=gather(deadline, channel_states, jnp.int32),
        has_update=update > 0,
        waited=jnp.maximum(update - 1, 0),
        aoi_backlog=system.constraint_entries(Target, aoi, backlogs, 0),
        aoi_overspent=system.constraint_entries(Budget, aoi, backlogs, 0),
        deadline_overspent=system.constraint_entries(Budget, deadline, backlogs, 0),
        aoi_variables=by_name(aoi),
        deadline_variables=by_name(deadline),
        aoi_allowed=jnp.stack(aoi_allowed, axis=-1),
        deadline_allowed=jnp.stack(deadline_allowed, axis=-1),
    )


def _or_zeros(state: Variables, name: str) -> Any:
    return state.get(name, np.zeros(state["channel"].shape, np.int32))


def _in_common_terms(group: Group, state: Variables) -> tuple[Any, Any, Any]:
    """Return a group's probabilities of success, its queues, and its variable `update`."""
    source = group.source
    success = at_state(group.link.success(), state["channel"])
    queue = _or_zeros(state, "queue")
    # A source without the variable `update` always holds a fresh update, which is the value 1.
    fresh = np.ones(state["channel"].shape, np.int32)
    if not isinstance(source, ModelSource):
        return success, queue, state.get("update", fresh)
    if not source.program.always_decodes:
        success = success * source.decoding(state, jnp.maximum(source.first_allowed(state), 1))
    model = innermost(source.program.example)
    if isinstance(model, Flow):
        queue = sum(state["packets"] >> bit & 1 for bit in range(model.most_packets))
    return success, queue, state["update"] if isinstance(model, ArrivingUpdates) else fresh
