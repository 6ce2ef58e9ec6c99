"""An environment as pure functions, which can be used inside `jax.jit`, `vmap` and `lax.scan`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from aoi_jax.compiler.runtime import default_options
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System, as_float32
from aoi_jax.simulation import episode
from aoi_jax.simulation.episode import Episode

Fields = dict[str, Any]  # An observation or an info, as arrays by name.
_UNBOUNDED = float(np.finfo(np.float32).max)


def _upper_bounds(system: System) -> dict[str, float]:
    """Return the fields of `seen` that an agent observes in this system, with their bounds."""
    shape = system.shape
    bounds = {
        "age": shape.max_age,
        "queue": shape.frame_length,
        "backlog": _UNBOUNDED,
        "aoi_success": 1,
        "deadline_success": 1,
        "slots_left": shape.frame_length,
    }
    if "arrival" in shape.features:
        bounds["has_update"] = 1
        bounds["waited"] = shape.max_age
    if "target" in shape.features:
        bounds["aoi_backlog"] = _UNBOUNDED
    for kind, users in zip(("aoi", "deadline"), shape.users_by_kind, strict=True):
        if shape.may_be_skipped[users].any():
            bounds[f"{kind}_overspent"] = _UNBOUNDED
        channel_states = max((shape.members[user].channel_states for user in users), default=0)
        if channel_states > 2:
            bounds[f"{kind}_state"] = channel_states - 1
    return bounds


class PureEnvironment:
    """Defines the actions, observations and rewards of one system. It keeps no episode's state.

    Attributes:
        system: The system, in float32.
        users: The users' names in the order of the actions, with the deadline users first.
        constraints: The constraints' names, in the order of `info["usage"]`.
        bounds: The bound of each constraint, per frame.
    """

    def __init__(self, scenario: Scenario, system: System) -> None:
        self.system = as_float32(system)
        self.users = scenario.user_order()
        self.constraints = [".".join(name) for name in system.constraint_names(self.users)]
        self.bounds = system.bounds * 1.0  # This makes a copy, in floats.
        self._upper_bounds = _upper_bounds(system)
        self._picks_several = system.transmissions > 1

    @default_options()
    def pure_reset(self, key: PRNGKeyArray) -> tuple[Episode, Fields, Fields]:
        """Start an episode, and return its state, the observation and the info.

        The key `jax.random.fold_in(jax.random.key(seed), r)` gives the random draws of replica r of
        a sweep with that seed.
        """
        words = jax.random.key_data(key)
        state = episode.begin(self.system, (words[0], words[1]))
        _, observation, info = self._observe(state)
        return state, observation, info

    @default_options()
    def pure_step(
        self, state: Episode, action: Any
    ) -> tuple[Episode, Fields, Float[Array, ""], Fields]:
        """Run one slot, and return the next state, its observation, the reward and the info.

        The action is a position in `users`, or `len(users)` to idle. With several transmissions, it
        is 0 or 1 for each user. The reward is minus the AoI users' mean weighted cost after the
        slot. The episode is never truncated.
        """
        if self._picks_several:
            requested = jnp.asarray(action, bool)
        else:
            requested = jnp.arange(len(self.users)) == action
        state = episode.advance(self.system, state, requested)
        seen, observation, info = self._observe(state)
        cost = (self.system.weight * self.system.cost(seen.age)).sum() / max(len(seen.age), 1)
        return state, observation, -cost, info

    def _observe(self, current: Episode) -> tuple[Observation, Fields, Fields]:
        """Return all that a policy would see, the part of it that the agent gets, and the info."""
        seen = episode.observation(self.system, current)
        action_mask = episode.ready_users(self.system, current)
        fields = {name: jnp.float32(getattr(seen, name)).reshape(-1) for name in self._upper_bounds}
        observation = {
            name: values.clip(0, self._upper_bounds[name])
            for name, values in fields.items()
            if values.size
        }

        if not self._picks_several:
            action_mask = jnp.append(action_mask, True)  # Idling is always allowed.
        constraints = np.array(self.system.shape.constraints, np.int32).reshape(-1, 4)
        users, _, per_attempt, per_delivery = constraints.T
        picked = current.state.picked
        delivered = current.state.delivered
        info = {
            "action_mask": action_mask.astype(jnp.int8),
            "usage": per_attempt * picked[users] + per_delivery * delivered[users],
            "picked": picked,
            "delivered": delivered,
        }
        return seen, observation, info
