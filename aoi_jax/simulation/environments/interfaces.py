"""Gymnasium's two interfaces: one environment, and a vector of them.

An episode never terminates. It is truncated after the config's `slots`.
"""

from typing import Any

import gymnasium
import jax
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from jaxtyping import Bool, PyTree

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.errors import InputError
from aoi_jax.model.system import System
from aoi_jax.simulation.environments.pure import Fields
from aoi_jax.simulation.environments.stateful import StatefulEnvironments


def _first_environment(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda array: array[0], arrays)


def _with_presence_masks(infos: Fields, is_present: Bool[np.ndarray, " envs"]) -> Fields:
    """Add `_KEY` for each key, which tells Gymnasium which environments have a value for it."""
    return infos | {f"_{key}": is_present.copy() for key in infos}


class Single(StatefulEnvironments, gymnasium.Env[Any, Any]):
    """One environment, as `aoi_jax.make_env` returns it."""

    def __init__(self, scenario: Scenario, system: System) -> None:
        super().__init__(scenario, system, 1)
        self.observation_space = self._one_observation_space
        self.action_space = self._one_action_space

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Fields, Fields]:
        """Start replica 0 of a seed, or else the next replica. Return the observation and info."""
        gymnasium.Env.reset(self, seed=seed)
        to_reset = np.ones(1, bool)
        self._seed(to_reset, seed)
        self._restart(to_reset)
        return _first_environment(self._observations_and_infos())

    def step(self, action: Any) -> tuple[Fields, float, bool, bool, Fields]:
        """Run one slot, and return the observation, reward, terminated, truncated and info."""
        (reward,) = self._advance(np.asarray(action)[None])
        observation, info = _first_environment(self._observations_and_infos())
        return observation, float(reward), False, bool(self._is_truncated()[0]), info

    def action_masks(self) -> Bool[np.ndarray, " choices"]:
        """Return which actions are allowed, in the form that sb3-contrib's MaskablePPO takes."""
        return self._action_masks()[0]


class Vector(StatefulEnvironments, VectorEnv[Any, Any, Any]):
    """Environments that step together, as `aoi_jax.make_env` returns them with `num_envs`."""

    def __init__(self, scenario: Scenario, system: System, count: int) -> None:
        super().__init__(scenario, system, count)
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.num_envs = count
        self.single_observation_space = self._one_observation_space
        self.single_action_space = self._one_action_space
        self.observation_space = batch_space(self._one_observation_space, count)
        self.action_space = batch_space(self._one_action_space, count)

    def _checked_reset_mask(self, options: Any) -> Bool[np.ndarray, " envs"]:
        mask = np.asarray((options or {}).get("reset_mask", [True] * self.num_envs))
        if mask.shape != (self.num_envs,) or mask.dtype != bool or not mask.any():
            fix = f"Give {self.num_envs} booleans, of which at least one is true."
            raise InputError(f"reset_mask: {str(mask.tolist())[:40]} cannot be used. {fix}")
        if self._state is None and not mask.all():
            raise gymnasium.error.ResetNeeded("Reset all environments before you reset some.")
        return mask

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Fields, Fields]:
        """Reset all, or those in `options["reset_mask"]`. Return the observations and infos."""
        to_reset = self._checked_reset_mask(options)
        VectorEnv.reset(self, seed=seed)
        self._seed(to_reset, seed)
        self._restart(to_reset)
        observations, infos = self._observations_and_infos()
        return observations, _with_presence_masks(infos, to_reset)

    def step(self, actions: Any) -> tuple[Fields, np.ndarray, np.ndarray, np.ndarray, Fields]:
        """Run one slot, and return the observations, rewards, terminated, truncated and infos.

        An environment that the previous step truncated ignores its action, and resets.
        """
        was_truncated = self._is_truncated()
        rewards = np.zeros(self.num_envs, np.float32)
        if not was_truncated.all():
            rewards = self._advance(np.asarray(actions))
        if was_truncated.any():
            self._restart(was_truncated)
            rewards[was_truncated] = 0
        observations, infos = self._observations_and_infos()
        infos = _with_presence_masks(infos, np.ones(self.num_envs, bool))
        terminated = np.zeros(self.num_envs, bool)
        return observations, rewards, terminated, self._is_truncated(), infos

    def action_masks(self) -> Bool[np.ndarray, "envs choices"]:
        """Return which actions are allowed, in the form that sb3-contrib's MaskablePPO takes."""
        return self._action_masks()
