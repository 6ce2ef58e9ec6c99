"""The actions, observations and rewards of an environment whose users have `UserModel`s."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from jaxtyping import Array, Bool, Float, Int

from aoi_jax.model.constraints import CostLimit, SharedBudget
from aoi_jax.model.cost_scales import frame_cost_per_aoi
from aoi_jax.model.observation import Observation
from aoi_jax.model.signals import objective_weights, usage_of
from aoi_jax.model.system import System
from aoi_jax.simulation import episode
from aoi_jax.simulation.dropped_packets import dropped_packets
from aoi_jax.simulation.environments.rules import UNBOUNDED, Range, Rules
from aoi_jax.simulation.episode import Episode

# These state variables are fields of `seen` too, and keep those names in the observation.
_FIELD_OF_VARIABLE = {"aoi/age": "age", "deadline/queue": "queue"}


def _variable_ranges(system: System) -> dict[str, Range]:
    """Return a range for each state variable. It includes 0, which a user who lacks it shows."""
    ranges: dict[str, Range] = {}
    shape = system.shape
    for kind, users in zip(("aoi", "deadline"), shape.users_by_kind, strict=True):
        for axis in dict.fromkeys(axis for user in users for axis in shape.members[user].axes):
            name = f"{kind}/{axis.name}"
            name = _FIELD_OF_VARIABLE.get(name, name)
            low, high = ranges.get(name, (0, 1))
            ranges[name] = min(low, axis.first), max(high, axis.last)
    if "deadline/packets" in ranges:  # A flow has a bit for each packet, and `queue` counts them.
        most_packets = int(ranges["deadline/packets"][1]).bit_length()
        ranges["queue"] = 0, max(most_packets, ranges.get("queue", (0, 1))[1])
    return ranges


class ModelRules(Rules):
    """An action says in which way each user sends, and the reward is that of any objective."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._ways = [len(names) for names in system.deadline_actions + system.aoi_actions]
        # The rewards' mean is then minus the objective, in the unit that it is reported in.
        self._reward_scale = float(system.mean_length) / frame_cost_per_aoi(system)

    def ranges(self) -> dict[str, Range]:
        shape = self.system.shape
        ranges = _variable_ranges(self.system) | self._common_ranges()
        kinds = set(map(type, self.system.constraints))
        if CostLimit in kinds:  # Costs may be negative, and then so may this queue.
            ranges["aoi_over_limit"] = -UNBOUNDED, UNBOUNDED
        if SharedBudget in kinds:
            ranges["shared_overspent"] = 0, UNBOUNDED
        for kind, users in zip(("aoi", "deadline"), shape.users_by_kind, strict=True):
            # A model may read the state even of a channel whose success does not depend on it.
            states = max((shape.members[user].channel_states for user in users), default=0)
            if states > 1 and self.system.knowledge != "ack":
                ranges[f"{kind}_state"] = 0, states - 1
        return ranges

    def field(self, seen: Observation, name: str) -> Array:
        kind, _, variable = name.partition("/")
        return getattr(seen, f"{kind}_variables")[variable] if variable else getattr(seen, name)

    def action_space(self) -> spaces.Space[Any]:
        if self.picks_several:
            return spaces.MultiDiscrete(np.array(self._ways) + 1)
        return spaces.Discrete(sum(self._ways) + 1)

    def requested(self, action: Any) -> Int[Array, " users"]:
        if self.picks_several:
            return jnp.asarray(action).astype(jnp.int32)
        ways = np.array(self._ways, np.int32)
        way = jnp.asarray(action).astype(jnp.int32) - (ways.cumsum(dtype=np.int32) - ways)
        return jnp.where((way >= 0) & (way < ways), way + 1, 0)

    def action_mask(self, current: Episode) -> Any:
        """With several transmissions it is a mask for each user, as `MultiDiscrete` takes it."""
        allowed = episode.allowed_actions(self.system, current).astype(jnp.int8)
        if self.picks_several:
            return tuple(allowed[user, : ways + 1] for user, ways in enumerate(self._ways))
        users = np.repeat(range(len(self._ways)), self._ways)
        actions = np.concatenate([np.arange(1, ways + 1) for ways in self._ways])
        return jnp.append(allowed[users, actions], jnp.int8(1))  # Idling is always allowed.

    def flat_masks(self, action_mask: Any) -> Bool[np.ndarray, "envs choices"]:
        return (np.hstack(action_mask) if self.picks_several else action_mask).astype(bool)

    def usage(self, current: Episode) -> Float[Array, " constraints"]:
        signals = current.state.signals
        assert signals is not None
        constraints = self.system.constraints
        return jnp.concatenate([usage_of(self.system, each, signals) for each in constraints])

    def reward(self, before: Episode, after: Episode, seen: Observation) -> Float[Array, ""]:
        """Energy and drops are those of the slot. The cost is that of the state that it led to."""
        system, signals = self.system, after.state.signals
        assert signals is not None
        sources: list[Any] = [group.source for group in system.groups]
        costs = [
            source.for_each_user(lambda described: described.cost, variables)
            for source, variables in zip(sources, after.state.variables, strict=True)
        ]
        signals = signals._replace(
            cost=system.gather_users(range(system.shape.users), costs),
            drops=dropped_packets(system, before.state, after.state, before.slots_left == 1),
        )
        weighted = zip(objective_weights(system), signals, strict=True)
        return -self._reward_scale * jnp.sum(sum(weight * signal for weight, signal in weighted))
