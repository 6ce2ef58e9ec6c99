"""The optimal randomized policy, in the simulator."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from aoi_jax.dp.grid import Grid
from aoi_jax.dp.mixing import mix
from aoi_jax.dp.optimum import optimum_bytes, solution_at_targets
from aoi_jax.model.dynamics import Observation
from aoi_jax.model.system import AnyArray, Shape, System, identity
from aoi_jax.policies._interface import Footprint, Picker, Planner, Policy, draw
from aoi_jax.runtime import Memo

_policies = Memo(4)


class Optimal(Planner):
    """Pick at random, with the probabilities that attain the constrained optimum.
    V plays no part."""

    def _footprint(self, shape: Shape) -> Footprint:
        grid = Grid.reachable(shape)
        table_bytes = 4 * grid.states * shape.frame_length * shape.users
        return Footprint(fixed=optimum_bytes(shape), per_point=3 * table_bytes, states=grid.states)

    def prepare(self, system: System) -> Policy:
        return _policies.get(
            identity(system, ignoring=("V", "discount")), lambda: _follower(system)
        )


def _follower(system: System) -> Policy:
    mixture, grid = mix(system, solution_at_targets(system)), Grid.reachable(system.shape)
    cumulative = (
        np.moveaxis(mixture.probabilities, 1, -1).reshape(-1, system.shape.users).cumsum(axis=1)
    )
    if mixture.settles:
        return _Follower(cumulative.astype(np.float32))
    by_channels = mixture.start.reshape(2**grid.channel_count, -1) + 1e-300
    start = (by_channels / by_channels.sum(axis=1, keepdims=True)).cumsum(axis=1)
    return _CycleHopper(cumulative.astype(np.float32), start.astype(np.float32))


class _Follower(Picker):
    cumulative: Float[AnyArray, "cells users"]

    def _pick(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[Int[Array, ""], PyTree]:
        return (
            draw(self.cumulative[Grid.reachable(system.shape).flat_index(seen)], seen.coins[0]),
            memory,
        )


class _CycleHopper(_Follower):
    """With deterministic channels the optimum can mix cycles that never meet, so that no stationary
    policy attains it. This one acts on ages of its own, redrawn from the steady
    state ever more rarely.
    """

    start: Float[AnyArray, "channels ages"]  # cumulative

    def init(self, system: System) -> PyTree:
        return np.ones(system.shape.aoi_users, np.int32)

    def start_frame(self, system: System, seen: Observation, memory: PyTree) -> PyTree:
        grid = Grid.reachable(system.shape)
        channels = (
            grid.flat_index(seen) % grid.states // math.prod(grid.sizes[grid.channel_count :])
        )
        drawn = draw(self.start[channels], seen.coins[0])
        ages = jnp.array(jnp.unravel_index(drawn, (system.max_age,) * len(memory)), jnp.int32)
        frames = jnp.array([seen.frame - 1, seen.frame], float)
        earlier, now = jnp.floor(
            jnp.sqrt(frames.clip(0) * system.shape.frame_length / system.max_age)
        )
        # Freshly drawn ages are marked by their sign, so that the next pick does not age them.
        return jnp.where((seen.frame == 0) | (now > earlier), -1 - ages, memory)

    def _pick(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[Int[Array, ""], PyTree]:
        aged = jnp.where(seen.age == 1, 1, jnp.minimum(memory + 1, system.max_age))
        ages = jnp.where(memory < 0, -memory, aged)
        return super()._pick(system, seen._replace(age=ages), ages, shared)
