"""The exact constrained optimum, by cutting planes on the targets' prices.

Each best response is a policy that can be mixed in, which bounds the optimum from above, and a
Lagrangian cut, which bounds it from below. The small linear program over them sets the next prices.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from aoi_jax.dp.feasibility import MET, attainable
from aoi_jax.dp.grid import Grid
from aoi_jax.dp.response import Response, best_mixture, respond
from aoi_jax.errors import NotConverged
from aoi_jax.model.system import Shape, System, identity, with_values
from aoi_jax.runtime import Memo, with_float64

PROMISED_GAP = 1e-5
_AIMED_GAP = 1e-7  # tighter than promised, since prices settle more slowly than the value
_ROUNDS_PER_USER = 150
_solutions = Memo(8)


class Solution(NamedTuple):
    """`lower` and `upper` bound the least `aoi` at `targets`. Mixing `responses`
    by `weights` attains `upper`."""

    targets: Float[np.ndarray, " deadline"]
    lower: float
    upper: float
    cut: Response  # the one that gives `lower`
    responses: tuple[Response, ...]
    weights: Float[np.ndarray, " responses"]


def optimum_bytes(shape: Shape) -> int:
    """Working arrays, kept responses, and the policy with its visit counts."""
    grid = Grid.reachable(shape)
    between = grid.states // max(1, int(np.prod(grid.queue_sizes, dtype=object)))
    kept = 16 * between * (1 + 30 * shape.deadline_users)
    return kept + grid.states * (
        64 + 24 * shape.users + shape.frame_length * (26 + 16 * shape.users)
    )


def cost_per_aoi(system: System) -> float:
    """A frame's age cost when `aoi`, the mean over slots and AoI users, is 1."""
    return float(system.mean_length) * max(system.shape.aoi_users, 1)


@with_float64
def solve_targets(
    system: System, targets: Float[np.ndarray, " deadline"], known: tuple[Response, ...] = ()
) -> Solution:
    """The optimum at feasible targets. `known` responses of the same system give
    it a head start."""
    system = with_values(system, discount=1)
    responses = list(known) or [respond(system, np.zeros(len(targets)), None)]
    size = np.maximum(targets, 1e-3)
    # Missing a target is allowed at a price, which rises until no target is missed.
    first_cap = float(system.weight.sum() * system.mean_length) or 1.0
    price_cap = max(first_cap, 2 * max(response.prices.max(initial=0) for response in responses))
    unit, best, gap = cost_per_aoi(system), None, np.inf
    for _ in range(_ROUNDS_PER_USER * (1 + len(targets))):
        costs = np.array([response.age_cost for response in responses])
        delivered = np.array([response.throughput for response in responses]).T
        surplus = (delivered - targets[:, None]) / size[:, None]
        weights, prices = best_mixture(costs, surplus, price_cap * size, np.eye(len(targets)))
        prices = prices / size
        met = bool((surplus @ weights >= -MET).all())
        if met:
            reached = np.minimum(targets, delivered @ weights)
            cut = max(responses, key=lambda response: response.floor + response.prices @ reached)
            lower, upper = float(cut.floor + cut.prices @ reached), float(costs @ weights)
            if (new_gap := abs(upper - lower) / upper if upper else 0.0) < gap:
                gap, best = (
                    new_gap,
                    Solution(
                        reached,
                        min(lower, upper) / unit,
                        max(lower, upper) / unit,
                        cut,
                        tuple(responses),
                        weights,
                    ),
                )
        repeated = any(
            np.allclose(prices, response.prices, rtol=1e-13, atol=0) for response in responses
        )
        if gap <= _AIMED_GAP or (repeated and met) or price_cap > 1e14 * first_cap:
            break
        if not repeated:
            near = min(responses, key=lambda response: np.abs(response.prices - prices).sum())
            responses.append(respond(system, prices, near))
        if not met and (repeated or _nothing_gained(responses[-1], costs, delivered, len(targets))):
            price_cap *= 4
    if best is None or gap > PROMISED_GAP:
        found = (
            "no mixture of policies met the targets"
            if best is None
            else f"it lies between {best.lower:.8g} and {best.upper:.8g}"
        )
        raise NotConverged(f"the optimum did not converge to {PROMISED_GAP:g}: {found}.")
    return best


def _nothing_gained(
    new: Response,
    costs: Float[np.ndarray, " columns"],
    delivered: Float[np.ndarray, "deadline columns"],
    users: int,
) -> bool:
    """Whether the prices are as good as settled under their cap. With one user,
    the cap is the price."""
    before = (costs - new.prices @ delivered).min()
    return users == 1 or before - new.floor <= 1e-2 * new.age_cost


def solution_at_targets(system: System) -> Solution:
    """The optimum at the system's targets, scaled back to the region's edge if they lie beyond it.

    V and discount play no part, so points that differ only in them share one solve.
    """
    key = identity(system, ignoring=("V", "discount"))
    return _solutions.get(key, lambda: solve_targets(system, attainable(system, system.target)))


def solution_at(system: System, throughput: Float[np.ndarray, " deadline"]) -> Solution:
    """The optimum at another throughput. It always starts from the solve at the targets, so that
    its last digits do not depend on what else was asked before."""
    return solve_targets(
        system, attainable(system, throughput), solution_at_targets(system).responses
    )
