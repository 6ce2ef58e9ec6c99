"""The *regret* of each action in each cell: by how much its Q exceeds that of the best action.

Let h be the optimum's relative values at its prices, and g its Lagrangian cost of a frame. Under
any policy, a frame's Lagrangian cost has the same long-run mean as g plus its regrets.

That must not rest on h having converged. So the Q of a frame's last slot ends on F h - g and not on
h. F h is the mean of the values in the next frame's first slot, so the sum telescopes exactly.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from aoi_jax.compiler.quick import Compilable
from aoi_jax.compiler.runtime import on_cpu_in_float64
from aoi_jax.model.system import ByConstraint, System
from aoi_jax.solvers.bellman import Prices, backup, idle_value_and_advantages
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.joint_mdp import JointMdp
from aoi_jax.solvers.optimum.best_response import as_prices
from aoi_jax.solvers.optimum.constrained import solution
from aoi_jax.solvers.optimum.state_space import StateSpace, state_space
from aoi_jax.solvers.optimum.value_iteration import (
    ONE_STEP,
    BetweenFrames,
    relative_values,
    through_frame,
)

_MAX_RELATIVE_REGRET = 1e6


class Regrets(NamedTuple):
    by_cell: Float[np.ndarray, "cells actions"]  # Idling is the last action.
    prices: ByConstraint
    frame_cost: float  # g


def _tabulate(
    grid: Grid, mdp: JointMdp, prices: Prices, terminal: BetweenFrames, after_frame: BetweenFrames
) -> tuple[Float[Array, "slots *sizes 1"], Float[Array, "slots *sizes actions"]]:
    """Return each cell's value and regrets."""

    def one_slot(next_values: Array, slots_left: Array, _: None) -> tuple[Array, PyTree]:
        values = backup(grid, mdp, prices, next_values, slots_left, allows_for_rounding=False)[0]
        ahead = jnp.where(slots_left == 1, after_frame, next_values)
        idling, advantages = idle_value_and_advantages(grid, mdp, prices, ahead, slots_left)
        regrets = [*(idling - values - advantage for advantage in advantages), idling - values]
        return values, (values, jnp.concatenate(regrets, axis=-1))

    return through_frame(grid, mdp, one_slot, terminal, None)[1]


_compiled = Compilable(_tabulate, static_argnums=(0,))


def _worth_of_channels(space: StateSpace, excess: BetweenFrames) -> BetweenFrames:
    """Return the part of the relative values that depends on the channels alone.

    No action changes that part, so value iteration leaves it out. It solves the Poisson equation of
    the channels' own chain, whose cost is what is left in the Bellman residual.
    """
    mdp, channels = space.mdp(), space.grid.channel_states
    pairs = zip(mdp.users, space.grid.shape.members, strict=True)
    matrices = (user.link.matrix(member.channel_states, False) for user, member in pairs)
    in_a_slot = functools.reduce(np.kron, matrices)
    in_a_frame = sum(
        mdp.lengths[length] * np.linalg.matrix_power(in_a_slot, length)
        for length in np.flatnonzero(mdp.lengths)
    )
    is_reached = space.reachable_between_frames.reshape(channels, -1)
    by_channel = (excess.reshape(channels, -1) * is_reached).sum(1) / is_reached.sum(1).clip(1)
    worth = np.linalg.lstsq(np.eye(channels) - in_a_frame, by_channel, rcond=1e-10)[0]
    return worth.repeat(is_reached.shape[1]).reshape(excess.shape)


@on_cpu_in_float64
def optimal_regrets(system: System) -> Regrets | None:
    """Return None if a run can be trapped, or if huge costs leave the regrets imprecise.

    Raises:
        NotConverged: If the optimum does not.
    """
    best, space = solution(system).cut, state_space(system)
    if space.has_several_end_components:
        return None
    grid, mdp, prices = space.grid, space.mdp(), as_prices(best.prices)

    def excess(values: BetweenFrames) -> BetweenFrames:
        """Return F h - h - g."""
        solved = jax.device_get(relative_values(grid, mdp, prices, values, ONE_STEP))
        return solved.residual - best.lower_bound

    values = best.values + _worth_of_channels(space, excess(best.values))
    by_cell, table = jax.device_get(_compiled(grid, mdp, prices, values, values + excess(values)))
    # Each Q is found from that of idling. If that is huge, the others are lost in its rounding.
    sizes = abs(by_cell) + abs(best.lower_bound) + space.frame_cost_scale
    if (table[..., -1:] > _MAX_RELATIVE_REGRET * sizes).any():
        return None
    return Regrets(np.reshape(table, (grid.cells, -1)), best.prices, best.lower_bound)
