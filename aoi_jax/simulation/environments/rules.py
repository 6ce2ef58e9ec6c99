"""The actions, observations and rewards of an environment in which an agent only picks users."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from jaxtyping import Array, Bool, Float, Shaped

from aoi_jax.model.constraints import Budget
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System, as_float32
from aoi_jax.simulation import episode
from aoi_jax.simulation.episode import Episode

Range = tuple[float, float]  # The lowest and the highest value of a field of the observation.
UNBOUNDED = float(np.finfo(np.float32).max)


class Rules:
    """Translates between an agent and the episodes of a system without user models."""

    def __init__(self, system: System) -> None:
        self.system = as_float32(system)
        self.picks_several = system.transmissions > 1 or system.shape.random_access

    def _common_ranges(self) -> dict[str, Range]:
        """Return those `ranges` that are the same with user models."""
        shape = self.system.shape
        ranges: dict[str, Range] = {
            "backlog": (0, UNBOUNDED),
            "aoi_success": (0, 1),
            "deadline_success": (0, 1),
            "slots_left": (0, shape.frame_length),
        }
        if shape.random_access:
            ranges |= dict.fromkeys(("last_idle", "last_success", "last_collision"), (0, 1))
        if "target" in shape.features:
            ranges["aoi_backlog"] = 0, UNBOUNDED
        budgets = [each for each in self.system.constraints if isinstance(each, Budget)]
        for kind, users in zip(("aoi", "deadline"), shape.users_by_kind, strict=True):
            if any(user in users for budget in budgets for user in budget.users):
                ranges[f"{kind}_overspent"] = 0, UNBOUNDED
        return ranges

    def ranges(self) -> dict[str, Range]:
        """Return the fields that an agent observes in this system, with their ranges."""
        shape = self.system.shape
        ranges = self._common_ranges()
        ranges |= {"age": (0, shape.max_age), "queue": (0, shape.frame_length)}
        if "arrival" in shape.features:
            ranges |= {"has_update": (0, 1), "waited": (0, shape.max_age)}
        for kind, users in zip(("aoi", "deadline"), shape.users_by_kind, strict=True):
            channel_states = max((shape.members[user].channel_states for user in users), default=0)
            if channel_states > 2:
                ranges[f"{kind}_state"] = 0, channel_states - 1
        return ranges

    def field(self, seen: Observation, name: str) -> Array:
        """Return the values of one of the fields that `ranges` names."""
        return getattr(seen, name)

    def action_space(self) -> spaces.Space[Any]:
        users = self.system.shape.users
        return spaces.MultiBinary(users) if self.picks_several else spaces.Discrete(users + 1)

    def requested(self, action: Any) -> Shaped[Array, " users"]:
        """Turn an agent's action into the argument of `episode.advance`."""
        if self.picks_several:
            return jnp.asarray(action, bool)
        return jnp.arange(self.system.shape.users) == action

    def action_mask(self, current: Episode) -> Any:
        """Return which actions are allowed, or with several transmissions who can send."""
        ready = episode.ready_users(self.system, current)
        # Idling is always allowed.
        return (ready if self.picks_several else jnp.append(ready, True)).astype(jnp.int8)

    def flat_masks(self, action_mask: Any) -> Bool[np.ndarray, "envs choices"]:
        """Turn several environments' `action_mask` into the form that MaskablePPO takes.

        With several transmissions, each user has two entries: whether 0 is allowed, and whether 1
        is.
        """
        allowed = action_mask.astype(bool)
        if not self.picks_several:
            return allowed
        return np.stack([np.ones_like(allowed), allowed], axis=-1).reshape(len(allowed), -1)

    def usage(self, current: Episode) -> Shaped[Array, " constraints"]:
        """Return what the previous slot used of each constraint."""
        usages = [
            (usage.user, usage.attempt, usage.delivery) for usage in self.system.shape.constraints
        ]
        users, per_attempt, per_delivery = np.array(usages, np.int32).reshape(-1, 3).T
        state = current.state
        return per_attempt * state.picked[users] + per_delivery * state.delivered[users]

    def reward(self, before: Episode, after: Episode, seen: Observation) -> Float[Array, ""]:
        """Return a slot's reward, given the episode before and after it, and what is then seen."""
        return -(self.system.weight * self.system.cost(seen.age)).sum() / max(len(seen.age), 1)
