"""Gymnasium's interfaces, over an episode's pure reset and step."""

import functools
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from aoi_jax.compiler.runtime import default_options, is_forked_from_jax
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.errors import InputError, RunError
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System, as_float32
from aoi_jax.simulation import draws, episode
from aoi_jax.simulation.episode import Episode

Fields = dict[str, Any]
_UNBOUNDED = float(np.finfo(np.float32).max)


def _largest(system: System) -> dict[str, float]:
    """The upper bound of each field of the observation that this system uses."""
    shape, kinds = (
        system.shape,
        dict(zip(("aoi", "deadline"), system.shape.users_by_kind, strict=True)),
    )
    largest = {"age": shape.max_age, "queue": shape.frame_length, "backlog": _UNBOUNDED}
    largest |= {"aoi_success": 1, "deadline_success": 1, "slots_left": shape.frame_length}
    if "arrival" in shape.features:
        largest |= {"has_update": 1, "waited": shape.max_age}
    if "target" in shape.features:
        largest["aoi_backlog"] = _UNBOUNDED
    for kind, users in kinds.items():
        if shape.may_be_skipped[users].any():
            largest[f"{kind}_overspent"] = _UNBOUNDED
        if (states := max((shape.members[n].channel_states for n in users), default=0)) > 2:
            largest[f"{kind}_state"] = states - 1
    return largest


class _Shared:
    """The pure functions, and the count of replicas and slots that both interfaces keep."""

    np_random: np.random.Generator  # Gymnasium's base classes provide it

    def __init__(self, scenario: Scenario, system: System, count: int) -> None:
        self.system, self.users = as_float32(system), scenario.user_order()
        self.constraints = [".".join(own) for own in system.constraint_names(self.users)]
        self.bounds = system.bounds * 1.0
        self._slots, self._count, self._largest = scenario.slots, count, _largest(system)
        self._several = system.transmissions > 1
        # For each environment: its seed, its next replica, and the slots of its episode so far.
        self._seeds: np.ndarray | None = None
        self._replicas, self._elapsed = np.arange(count), np.zeros(count, int)
        self._state: Episode | None = None
        self._fields: Fields = {}
        self._info: Fields = {}
        # This only traces. A process that has computed with JAX cannot be forked.
        _, example, _ = jax.eval_shape(lambda: self.pure_reset(jax.random.key(0)))
        boxes = {key: spaces.Box(0, self._largest[key], own.shape) for key, own in example.items()}
        self._observed = spaces.Dict(dict(boxes))
        users = len(self.users)
        self._actions = spaces.MultiBinary(users) if self._several else spaces.Discrete(users + 1)

    def __getstate__(self) -> dict[str, Any]:
        """Compiled functions cannot be pickled, so a copy compiles its own."""
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    @functools.cached_property
    def _compiled(self) -> tuple[Any, Any]:
        return jax.jit(jax.vmap(self.pure_reset)), jax.jit(jax.vmap(self.pure_step))

    def _shown(self, state: Episode) -> tuple[Observation, Fields, Fields]:
        seen, mask = episode.look(self.system, state), episode.ready(self.system, state)
        fields = {name: jnp.float32(getattr(seen, name)).reshape(-1) for name in self._largest}
        fields = {key: own.clip(0, self._largest[key]) for key, own in fields.items() if own.size}
        user, _, attempt, delivery = np.array(self.system.shape.constraints, "i4").reshape(-1, 4).T
        picked, delivered = state.state.picked, state.state.delivered
        info = {
            "action_mask": (mask if self._several else jnp.append(mask, True)).astype(jnp.int8),
            "usage": attempt * picked[user] + delivery * delivered[user],
            "picked": picked,
            "delivered": delivered,
        }
        return seen, fields, info

    @default_options()
    def pure_reset(self, key: PRNGKeyArray) -> tuple[Episode, Fields, Fields]:
        """The state, the observation and the info."""
        words = jax.random.key_data(key)
        state = episode.begin(self.system, (words[0], words[1]))
        return state, *self._shown(state)[1:]

    @default_options()
    def pure_step(
        self, state: Episode, action: Any
    ) -> tuple[Episode, Fields, Float[Array, ""], Fields]:
        """The next state, its observation, the reward and the info."""
        wanted = (
            jnp.asarray(action, bool) if self._several else jnp.arange(len(self.users)) == action
        )
        state = episode.advance(self.system, state, wanted)
        seen, fields, info = self._shown(state)
        cost = (self.system.weight * self.system.cost(seen.age)).sum() / max(len(seen.age), 1)
        return state, fields, -cost, info

    def _seed(self, chosen: Bool[np.ndarray, " envs"], seed: int | None) -> None:
        """The first reset without a seed takes one from Gymnasium's generator, so from entropy."""
        if seed is None and self._seeds is None:
            seed = int(self.np_random.integers(2**63))
        if seed is not None:
            self._seeds = np.zeros(self._count, np.uint64) if self._seeds is None else self._seeds
            self._seeds[chosen], self._replicas[chosen] = seed % 2**64, np.flatnonzero(chosen)

    @default_options()
    def _restart(self, chosen: Bool[np.ndarray, " envs"]) -> None:
        """Of n environments, number i plays the replicas i, i + n, i + 2n, ... of its seed."""
        _refuse_a_fork()
        assert self._seeds is not None
        seeds, seed_of_env = np.unique(self._seeds, return_inverse=True)
        words = np.concatenate(draws.replica_keys(seeds.tolist(), self._replicas), axis=-1)
        key_data = jnp.asarray(words[seed_of_env, np.arange(self._count)])
        fresh = self._compiled[0](jax.random.wrap_key_data(key_data, impl="threefry2x32"))
        if not chosen.all():
            fresh = _merged(chosen, fresh, (self._state, self._fields, self._info))
        self._state, (self._fields, self._info) = fresh[0], jax.tree.map(np.asarray, fresh[1:])
        self._replicas[chosen] += self._count
        self._elapsed[chosen] = 0

    @default_options()
    def _advance(self, actions: np.ndarray) -> Float[np.ndarray, " envs"]:
        """Gives the rewards."""
        _refuse_a_fork()
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        has_shape = actions.shape == (self._count, *(self._actions.shape or ()))
        most = 1 if self._several else len(self.users)
        if not has_shape or not np.isin(actions, range(most + 1)).all():
            mend = f"Give one of {self._actions}."
            raise InputError(f"action: {actions.tolist()} cannot be used. {mend}")
        self._state, *shown = self._compiled[1](self._state, actions.astype(np.int32))
        self._fields, rewards, self._info = jax.tree.map(np.asarray, shown)
        self._elapsed += 1
        return np.array(rewards)

    def _latest(self) -> tuple[Fields, Fields]:
        """The observations and infos, as copies that the caller may change."""
        return jax.tree.map(np.array, (self._fields, self._info))

    def _masks(self) -> Bool[np.ndarray, "envs choices"]:
        """With several transmissions, MaskablePPO wants to know for each user whether 0 is allowed
        and whether 1 is."""
        if self._state is None:
            raise gymnasium.error.ResetNeeded("Call reset before action_masks.")
        allowed = self._info["action_mask"].astype(bool)
        if not self._several:
            return allowed
        return np.stack([np.ones_like(allowed), allowed], axis=-1).reshape(self._count, -1)


def _refuse_a_fork() -> None:
    if is_forked_from_jax():
        raise RunError(
            "this process was forked from one that had used JAX, so it would hang. Pass"
            ' context="spawn" to AsyncVectorEnv, or use make_env(config, num_envs=N).'
        )


def _merged(chosen: Bool[np.ndarray, " envs"], new: Any, old: Any) -> Any:
    def merge(new: Array, old: Array) -> np.ndarray:
        return np.where(chosen.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    return jax.tree.map(merge, new, old)


def _first(batch: Any) -> Any:
    return jax.tree.map(lambda array: array[0], batch)


class Single(_Shared, gymnasium.Env[Any, Any]):
    def __init__(self, scenario: Scenario, system: System) -> None:
        super().__init__(scenario, system, 1)
        self.observation_space, self.action_space = self._observed, self._actions

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Fields, Fields]:
        gymnasium.Env.reset(self, seed=seed)
        self._seed(np.ones(1, bool), seed)
        self._restart(np.ones(1, bool))
        return _first(self._latest())

    def step(self, action: Any) -> tuple[Fields, float, bool, bool, Fields]:
        (reward,), (fields, info) = self._advance(np.asarray(action)[None]), _first(self._latest())
        return fields, float(reward), False, bool(self._elapsed[0] >= self._slots), info

    def action_masks(self) -> Bool[np.ndarray, " choices"]:
        return self._masks()[0]


class Vector(_Shared, VectorEnv[Any, Any, Any]):
    def __init__(self, scenario: Scenario, system: System, count: int) -> None:
        super().__init__(scenario, system, count)
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space, self.single_action_space = self._observed, self._actions
        self.observation_space = batch_space(self._observed, count)
        self.action_space, self.num_envs = batch_space(self._actions, count), count

    def _to_reset(self, options: Any) -> Bool[np.ndarray, " envs"]:
        chosen = np.asarray((options or {}).get("reset_mask", [True] * self.num_envs))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool or not chosen.any():
            mend = f"Give {self.num_envs} booleans, of which at least one is true."
            raise InputError(f"reset_mask: {str(chosen.tolist())[:40]} cannot be used. {mend}")
        if self._state is None and not chosen.all():
            raise gymnasium.error.ResetNeeded("Reset all environments before you reset some.")
        return chosen

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Fields, Fields]:
        chosen = self._to_reset(options)
        VectorEnv.reset(self, seed=seed)
        self._seed(chosen, seed)
        self._restart(chosen)
        fields, info = self._latest()
        return fields, info | {f"_{key}": chosen.copy() for key in info}

    def step(self, actions: Any) -> tuple[Fields, np.ndarray, np.ndarray, np.ndarray, Fields]:
        """An environment that the last step truncated ignores its action, and resets."""
        is_over, rewards = self._elapsed >= self._slots, np.zeros(self.num_envs, np.float32)
        if not is_over.all():
            rewards = self._advance(np.asarray(actions))
        if is_over.any():
            self._restart(is_over)
            rewards[is_over] = 0
        (fields, info), cut_off = self._latest(), self._elapsed >= self._slots
        info |= {f"_{key}": np.ones(self.num_envs, bool) for key in info}
        return fields, rewards, np.zeros(self.num_envs, bool), cut_off, info

    def action_masks(self) -> Bool[np.ndarray, "envs choices"]:
        return self._masks()
