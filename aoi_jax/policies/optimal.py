"""The optimal randomized policy, in the simulator."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.errors import NotConverged
from aoi_jax.model.action_space import picked_users
from aoi_jax.model.identity import problem_key
from aoi_jax.model.observation import Observation
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System
from aoi_jax.policies.base.planner import Footprint, Planner
from aoi_jax.policies.base.scheduler import Decision, Scheduler, sample_categorical
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum.constrained import optimum_bytes, solution
from aoi_jax.solvers.optimum.mixing import mix
from aoi_jax.storage.keys import Memo

_schedulers = Memo(4)


class Optimal(Planner):
    """Pick at random, with the chances that attain the constrained optimum."""

    ignores = ("V", "discount")
    reacts_to_backlog = False
    supports_any_model = True

    def footprint(self, shape: Shape, on_gpu: bool) -> Footprint:
        grid = Grid.reachable(shape)
        return Footprint(
            optimum_bytes(shape), 12 * grid.cells * grid.action_count, states=grid.states
        )

    def scheduler(self, system: System) -> Scheduler:
        return _schedulers.get(problem_key(system), lambda: _from_optimum(system))


def _from_optimum(system: System) -> Scheduler:
    mixture, grid = mix(system, solution(system)), Grid.reachable(system.shape)
    by_cell = np.moveaxis(mixture.chances, 1, -1).reshape(-1, grid.action_count)
    cumulative = by_cell.cumsum(axis=1).astype(np.float32)
    if mixture.stationary:
        return _Stationary(cumulative)
    if any(len(member.axes) > 1 for member in system.shape.members):
        raise NotConverged("no stationary policy attains this optimum. Use lookahead.")
    by_channels = mixture.start.reshape(grid.channel_states, -1) + 1e-300
    start = (by_channels / by_channels.sum(axis=1, keepdims=True)).cumsum(axis=1)
    return _CycleMixer(cumulative, start.astype(np.float32))


class _Stationary(Scheduler):
    cumulative: Float[AnyArray, "cells sets"]

    def decide(self, system: System, seen: Observation, memory: PyTree, shared: PyTree) -> Decision:
        cell = Grid.reachable(system.shape).cell_of(system, seen)
        return picked_users(
            system.shape, sample_categorical(self.cumulative[cell], seen.coins[0])
        ), memory


class _CycleMixer(_Stationary):
    """For an optimum that mixes cycles which never meet, as deterministic channels allow.

    No stationary policy attains it. This one acts on made-up ages, which it redraws from the steady
    state ever more rarely. Its memory is those ages, negated when they have just been drawn.
    """

    start: Float[AnyArray, "channels ages"]  # cumulative

    def init(self, system: System) -> PyTree:
        return np.ones(system.shape.aoi_users, np.int32)

    def start_frame(
        self, system: System, seen: Observation, memory: PyTree, shared: PyTree
    ) -> tuple[PyTree, PyTree]:
        grid = Grid.reachable(system.shape)
        channels = grid.cell_of(system, seen) % grid.states // (grid.states // grid.channel_states)
        drawn = sample_categorical(self.start[channels], seen.coins[0])
        ages = jnp.array(jnp.unravel_index(drawn, (system.max_age,) * len(memory)), jnp.int32)
        frames = jnp.array([seen.frame - 1, seen.frame], float).clip(0)
        earlier, now = jnp.floor(jnp.sqrt(frames * system.shape.frame_length / system.max_age))
        return jnp.where((seen.frame == 0) | (now > earlier), -1 - ages, memory), shared

    def decide(self, system: System, seen: Observation, memory: PyTree, shared: PyTree) -> Decision:
        variables = list(seen.variables)
        for number, group in enumerate(system.groups):
            if "age" in variables[number]:
                own = memory[np.array(group.users) - system.shape.deadline_users]
                axes, updated = (
                    system.shape.stacked_axes(group.users),
                    variables[number]["age"] == 1,
                )
                aged = group.source.advance({"age": own}, axes, updated, jnp.uint32(0))
                variables[number] = variables[number] | {
                    "age": jnp.where(own < 0, -own, aged["age"])
                }
        ages = system.gather_users(
            system.shape.users_by_kind[0], [own.get("age") for own in variables]
        )
        return super().decide(system, seen._replace(variables=tuple(variables)), ages, shared)
