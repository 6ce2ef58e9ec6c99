"""Gymnasium's interfaces, over an episode's pure reset and step."""

from typing import Any, ClassVar

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from jaxtyping import Array, Float, PRNGKeyArray

from aoi_jax.errors import InputError
from aoi_jax.model.observation import Observation
from aoi_jax.model.system import System, as_float32
from aoi_jax.schema.scenario import Scenario
from aoi_jax.simulation import draws, episode
from aoi_jax.simulation.episode import Episode

Fields = dict[str, Any]
_UNBOUNDED = float(np.finfo(np.float32).max)


def _largest(system: System) -> dict[str, float]:
    """Of each field that tells something in this system."""
    shape, kinds = system.shape, dict(zip(("aoi", "deadline"), system.shape.kinds, strict=True))
    largest = {"age": shape.max_age, "queue": shape.frame_length, "backlog": _UNBOUNDED}
    largest |= {"aoi_success": 1, "deadline_success": 1, "slots_left": shape.frame_length}
    if "arrival" in shape.extensions:
        largest |= {"has_update": 1, "waited": shape.max_age}
    if "target" in shape.extensions:
        largest["aoi_backlog"] = _UNBOUNDED
    for kind, users in kinds.items():
        if shape.optional[users].any():
            largest[f"{kind}_overspent"] = _UNBOUNDED
        if (states := max((shape.members[n].link_states for n in users), default=0)) > 2:
            largest[f"{kind}_state"] = states - 1
    return largest


class _Shared:
    """The pure functions, and the count of replicas and slots that both interfaces keep."""

    def __init__(self, scenario: Scenario, system: System, count: int) -> None:
        self.system, self.users = as_float32(system), scenario.pick_order()
        self.constraints = [".".join(own) for own in system.constraint_names(self.users)]
        self.bounds = system.bounds * 1.0
        self._seed, self._slots, self._count = scenario.seed, scenario.slots, count
        self._largest, self._next_replica = _largest(system), 0
        self._elapsed: int | None = None
        self._several = system.transmissions > 1
        _, example, _ = jax.eval_shape(self.pure_reset, jax.random.key(0))
        boxes = {key: spaces.Box(0, self._largest[key], own.shape) for key, own in example.items()}
        self._observed = spaces.Dict(dict(boxes))
        users = len(self.users)
        self._actions = spaces.MultiBinary(users) if self._several else spaces.Discrete(users + 1)
        self._reset, self._step = (
            jax.jit(jax.vmap(self.pure_reset)),
            jax.jit(jax.vmap(self.pure_step)),
        )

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

    def pure_reset(self, key: PRNGKeyArray) -> tuple[Episode, Fields, Fields]:
        """The state, the observation and the info."""
        words = jax.random.key_data(key)
        state = episode.begin(self.system, (words[0], words[1]))
        return state, *self._shown(state)[1:]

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

    def _restart(self, seed: int | None) -> tuple[Fields, Fields]:
        """Episodes are the simulator's replicas of the last seed, in their order."""
        if seed is not None:
            self._seed, self._next_replica = seed, 0
        replicas = np.arange(self._next_replica, self._next_replica + self._count)
        words = np.concatenate(draws.replica_keys([self._seed % 2**64], replicas), axis=-1)[0]
        self._state, *shown = self._reset(jax.random.wrap_key_data(words, impl="threefry2x32"))
        self._next_replica, self._elapsed = self._next_replica + self._count, 0
        return self._on_the_host(shown)

    def _on_the_host(self, shown: list[Any]) -> Any:
        shown = jax.tree.map(np.array, shown)
        self._mask = shown[-1]["action_mask"].astype(bool)
        return tuple(shown)

    def _advance(self, actions: np.ndarray) -> tuple[Fields, np.ndarray, Fields]:
        if self._elapsed is None:
            raise gymnasium.error.ResetNeeded("Call reset before step.")
        most = 1 if self._several else len(self.users)
        if (
            actions.shape != (self._count, *(self._actions.shape or ()))
            or not np.isin(actions, range(most + 1)).all()
        ):
            raise InputError(
                f"action: {actions.tolist()} cannot be used. Give one of {self._actions}."
            )
        self._state, *shown = self._step(self._state, actions.astype(np.int32))
        self._elapsed += 1
        return self._on_the_host(shown)


def _first(batch: Any) -> Any:
    return jax.tree.map(lambda own: own[0], batch)


class Single(_Shared, gymnasium.Env[Any, Any]):
    def __init__(self, scenario: Scenario, system: System) -> None:
        super().__init__(scenario, system, 1)
        self.observation_space, self.action_space = self._observed, self._actions

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Fields, Fields]:
        gymnasium.Env.reset(self, seed=seed)
        return _first(self._restart(seed))

    def step(self, action: Any) -> tuple[Fields, float, bool, bool, Fields]:
        fields, reward, info = _first(self._advance(np.asarray(action)[None]))
        return fields, float(reward), False, (self._elapsed or 0) >= self._slots, info

    def action_masks(self) -> np.ndarray:
        return self._mask[0]


class Vector(_Shared, VectorEnv[Any, Any, Any]):
    metadata: ClassVar[Any] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(self, scenario: Scenario, system: System, count: int) -> None:
        super().__init__(scenario, system, count)
        self.single_observation_space, self.single_action_space = self._observed, self._actions
        self.observation_space = batch_space(self._observed, count)
        self.action_space, self.num_envs = batch_space(self._actions, count), count

    def _marked(self, info: Fields) -> Fields:
        return info | {f"_{key}": np.ones(self.num_envs, bool) for key in info}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Fields, Fields]:
        VectorEnv.reset(self, seed=seed)
        fields, info = self._restart(seed)
        return fields, self._marked(info)

    def step(self, actions: Any) -> tuple[Fields, np.ndarray, np.ndarray, np.ndarray, Fields]:
        if (self._elapsed or 0) >= self._slots:
            (fields, info), reward = self._restart(None), np.zeros(self.num_envs, np.float32)
        else:
            fields, reward, info = self._advance(np.asarray(actions))
        cut_off = np.full(self.num_envs, (self._elapsed or 0) >= self._slots)
        return fields, reward, np.zeros(self.num_envs, bool), cut_off, self._marked(info)

    def action_masks(self) -> np.ndarray:
        return self._mask
