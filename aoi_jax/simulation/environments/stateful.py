"""Keep the state of several episodes between calls, as Gymnasium's interfaces require.

They are stepped on the CPU. Each step returns NumPy arrays, so a GPU would gain nothing, and JAX
would take most of its memory from the user's own learner.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from jaxtyping import Array, Bool, Float, PyTree

from aoi_jax.compiler.runtime import default_options, is_forked_from_jax, on_the_cpu
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.errors import InputError, RunError
from aoi_jax.model.own_model.run_check import refuse_faults
from aoi_jax.model.system import System
from aoi_jax.simulation import draws
from aoi_jax.simulation.environments.pure import Fields, PureEnvironment
from aoi_jax.simulation.episode import Episode


class _Compiled(NamedTuple):
    """`pure_reset` and `pure_step`, compiled for all the environments at once."""

    reset: Callable[..., Any]
    step: Callable[..., Any]


def _refuse_forked_process() -> None:
    if is_forked_from_jax():
        raise RunError(
            "this process was forked from one that had used JAX, so it would hang. Pass"
            ' context="spawn" to AsyncVectorEnv, or use make_env(config, num_envs=N).'
        )


def _merge(use_new: Bool[np.ndarray, " envs"], new: PyTree, old: PyTree) -> PyTree:
    """Take each environment's entries from `new` where `use_new` is true, and else from `old`."""

    def merge_array(new_array: Array, old_array: Array) -> np.ndarray:
        mask = np.expand_dims(use_new, tuple(range(1, new_array.ndim)))
        return np.where(mask, new_array, old_array)

    return jax.tree.map(merge_array, new, old)


class StatefulEnvironments(PureEnvironment):
    """Some environments that step together. The first axis of every array is the environments."""

    np_random: np.random.Generator  # Gymnasium's base classes provide it.

    def __init__(self, scenario: Scenario, system: System, count: int) -> None:
        super().__init__(scenario, system)
        self._count = count
        self._episode_slots = scenario.slots
        self._next_replicas = np.arange(count)
        self._elapsed_slots = np.zeros(count, int)
        # The next four get their values in the first reset.
        self._seeds: np.ndarray | None = None
        self._state: Episode | None = None
        self._observations: Fields = {}
        self._infos: Fields = {}
        self._one_observation_space = self._make_observation_space()
        self._one_action_space = self._rules.action_space()

    def _make_observation_space(self) -> spaces.Dict:
        # `eval_shape` finds the shapes without computing anything. That matters, because a process
        # that has computed with JAX can no longer be forked.
        _, observation, _ = jax.eval_shape(lambda: self.pure_reset(jax.random.key(0)))
        return spaces.Dict(
            {
                name: spaces.Box(*self._ranges[name], field.shape)
                for name, field in observation.items()
            }
        )

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the compiled functions, which cannot be pickled. A copy compiles its own."""
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    @functools.cached_property
    def _compiled(self) -> _Compiled:
        return _Compiled(jax.jit(jax.vmap(self.pure_reset)), jax.jit(jax.vmap(self.pure_step)))

    def _seed(self, to_seed: Bool[np.ndarray, " envs"], seed: int | None) -> None:
        """Give some environments a seed, and start their sequences of replicas again.

        With None, they keep the seed that they have. If they have none yet, one comes from
        Gymnasium's generator, which is seeded from the operating system's entropy.
        """
        if self._seeds is None:
            if seed is None:
                seed = int(self.np_random.integers(2**63))
            self._seeds = np.zeros(self._count, np.uint64)
        if seed is not None:
            self._seeds[to_seed] = seed % 2**64
            self._next_replicas[to_seed] = np.flatnonzero(to_seed)

    @default_options()
    def _restart(self, to_restart: Bool[np.ndarray, " envs"]) -> None:
        """Start the next episode of some environments.

        Of n environments, number i plays the replicas i, i + n, i + 2n, ... of its seed.
        """
        _refuse_forked_process()
        assert self._seeds is not None
        seeds, seed_positions = np.unique(self._seeds, return_inverse=True)
        words = np.concatenate(draws.replica_keys(seeds.tolist(), self._next_replicas), axis=-1)
        with on_the_cpu():
            key_data = jnp.asarray(words[seed_positions, np.arange(self._count)])
            started = self._compiled.reset(jax.random.wrap_key_data(key_data, impl="threefry2x32"))
        if not to_restart.all():
            started = _merge(to_restart, started, (self._state, self._observations, self._infos))
        self._state, observations, infos = started
        self._observations, self._infos = jax.tree.map(np.asarray, (observations, infos))
        self._next_replicas[to_restart] += self._count
        self._elapsed_slots[to_restart] = 0

    def _check_actions(self, actions: np.ndarray) -> None:
        expected_shape = self._count, *(self._one_action_space.shape or ())
        ways = np.array([len(names) for names in self.actions.values()])
        largest = ways if self._rules.picks_several else ways.sum()
        is_whole = np.isin(actions, range(largest.max() + 1)).all()
        if actions.shape != expected_shape or not is_whole or (actions > largest).any():
            fix = f"Give one of {self._one_action_space}."
            raise InputError(f"action: {actions.tolist()} cannot be used. {fix}")

    @default_options()
    def _advance(self, actions: np.ndarray) -> Float[np.ndarray, " envs"]:
        """Run one slot in every environment, and return the rewards."""
        _refuse_forked_process()
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        self._check_actions(actions)
        with on_the_cpu():
            self._state, *outputs = self._compiled.step(self._state, actions.astype(np.int32))
            refuse_faults(self.system, self._state.state.faults)
        self._observations, rewards, self._infos = jax.tree.map(np.asarray, outputs)
        self._elapsed_slots += 1
        return np.array(rewards)

    def _is_truncated(self) -> Bool[np.ndarray, " envs"]:
        return self._elapsed_slots >= self._episode_slots

    def _observations_and_infos(self) -> tuple[Fields, Fields]:
        """Return the latest observations and infos, as copies that the caller may change."""
        return jax.tree.map(np.array, (self._observations, self._infos))

    def _action_masks(self) -> Bool[np.ndarray, "envs choices"]:
        """Return which actions are allowed, in the form that sb3-contrib's MaskablePPO takes."""
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset before action_masks.")
        return self._rules.flat_masks(self._infos["action_mask"])
