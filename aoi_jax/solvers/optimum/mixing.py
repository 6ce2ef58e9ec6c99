"""Turn the optimum's mixture of deterministic policies into one randomized policy.

Tossing a coin between the policies each frame would be wrong: each was valued in its own steady
state. What mixes linearly is how often each one visits a cell and makes a pick there.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from aoi_jax.compiler.runtime import with_float64
from aoi_jax.model.system import System, frame_cost_per_aoi, with_values
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.optimum.best_response import (
    drift_limits,
    finish_steady_state,
    greedy_picks,
    placed,
)
from aoi_jax.solvers.optimum.constrained import Solution
from aoi_jax.solvers.optimum.value_iteration import steady_state, visits


class Mixture(NamedTuple):
    chances: Float[np.ndarray, "slots sets *sizes"]  # by slots left - 1; the rest of 1 is idling
    start: Float[np.ndarray, "*between"]  # the steady state between frames
    stationary: bool  # False if a run would be trapped in one of several cycles that must be mixed


@with_float64
def mix(system: System, solution: Solution) -> Mixture:
    with placed(Grid.reachable(system.shape)):
        return _mix(system, solution)


def _mix(system: System, solution: Solution) -> Mixture:
    system, grid = with_values(system, discount=1), Grid.reachable(system.shape)
    choices = np.arange(grid.action_count + 1).reshape(-1, *[1] * (len(grid.sizes) + 1))
    if solution.cut.start is None:  # one policy is optimal, from any state
        chances = greedy_picks(system, solution.cut)[:, None] == choices[:-1]
        return Mixture(chances[..., 0].astype(float), np.zeros(grid.between_sizes), True)
    counts = np.zeros((system.shape.frame_length, len(choices), *grid.sizes, 1))
    start, usage = np.zeros((*grid.between_sizes, 1)), np.zeros(len(solution.bounds))
    for weight, response in zip(solution.weights, solution.responses, strict=True):
        if weight > 0 and response.start is not None:
            picks = greedy_picks(system, response)
            # The floor gives cells that no policy visits a pick too.
            visited = np.maximum(np.asarray(visits(grid, system, picks, response.start)), 1e-200)
            counts += (weight * visited)[:, None] * (picks[:, None] == choices)
            start += weight * response.start
            usage += weight * response.usage
    chances = counts[:, :-1] / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300)
    limits = drift_limits(system, slow=any(response.slow for response in solution.responses))
    reached = finish_steady_state(
        system, chances, steady_state(grid, system, chances, limits, 0 * start)
    )
    planned = np.append(usage, solution.upper * frame_cost_per_aoi(system))
    agrees = np.allclose(np.append(reached.usage, reached.cost), planned, rtol=1e-6, atol=1e-9)
    return Mixture(chances[..., 0], np.maximum(start[..., 0], 0), bool(agrees))
