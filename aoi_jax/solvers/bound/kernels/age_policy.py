"""The arms of users who have only an age and its latest update, solved by policy iteration.

That takes only a few sweeps over the ages, however long the time between deliveries is.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from aoi_jax.solvers.bound.kernels import age_dp
from aoi_jax.solvers.bound.kernels.age_dp import BoundaryValues
from aoi_jax.solvers.bound.kernels.arm_dp import ArmPrices, phase_shares
from aoi_jax.solvers.bound.kernels.arrays import ArmArrays

_MAX_POLICY_ITERATIONS = 100
# Policy iteration has converged when each residual is within the sum of these two shares: one of
# the average cost, and one of the size of the unknown itself, which allows for its rounding.
_COST_TOLERANCE = 1e-9
_ROUNDING_TOLERANCE = 1e-13


class AgeSolution(NamedTuple):
    """Each arm's best policy.

    Attributes:
        gradient: The derivative of a slot's mean priced cost in each price: the attempts, the
            deliveries negated, and the cost of age.
        boundary: The boundary values of the DP.
        slopes: Their derivatives in the price of an attempt in all phases, in that of a delivery,
            and in the weight of the cost.
    """

    gradient: ArmPrices
    boundary: BoundaryValues
    slopes: list[BoundaryValues]

    def advantages(
        self, arms: ArmArrays, prices: ArmPrices, direction: ArmPrices
    ) -> tuple[Float[np.ndarray, "states arms"], Float[np.ndarray, "states arms"]]:
        """Return an attempt's advantages, and their derivatives in some direction of the prices."""
        changes = direction.attempt[0], direction.delivery, direction.cost
        slope = jax.tree.map(lambda *parts: sum(map(np.multiply, changes, parts)), *self.slopes)
        inputs = (prices, self.boundary), (direction, slope)
        advantage, change = arms.in_batches(age_dp.advantages_and_slopes, 1, *inputs)
        return advantage.reshape(-1, arms.count), change.reshape(-1, arms.count)


def _initial_boundary(arms: ArmArrays, phases: int, guess: BoundaryValues | None) -> BoundaryValues:
    """Return zeros, or a guess. A guess for a single phase is repeated for all phases."""
    buffer_axes = [1] * (len(arms.axes) - 1)
    shapes = (
        (phases, arms.link_states, arms.ages_after_delivery, *buffer_axes, arms.count),
        (phases, *arms.layer_shape, arms.count),
        (arms.count,),
    )
    return BoundaryValues(*map(np.broadcast_to, guess or (0.0, 0.0, 0.0), shapes))


def _flatten(boundary: BoundaryValues) -> Float[np.ndarray, "unknowns arms"]:
    """List each arm's boundary values in one column, which ends with the average cost."""
    return np.vstack([array.reshape(-1, array.shape[-1]) for array in boundary])


def _unflatten(
    unknowns: Float[np.ndarray, "unknowns arms"], like: BoundaryValues
) -> BoundaryValues:
    ends = np.cumsum([like.after_delivery[..., 0].size, like.at_cap[..., 0].size])
    parts = zip(np.split(unknowns, ends), like, strict=True)
    return BoundaryValues(*(part.reshape(array.shape) for part, array in parts))


def _normalisation(
    arms: ArmArrays, lengths: np.ndarray, like: BoundaryValues
) -> Float[np.ndarray, "unknowns arms"]:
    """Return the weights that average the values just after a delivery that leads to age 1."""
    weights = jax.tree.map(np.zeros_like, like)
    weights.after_delivery[:, :, 0].flat = phase_shares(lengths)[:, None, None] * arms.stationary
    return _flatten(weights)


def _solve_scaled(
    matrix: Float[np.ndarray, "unknowns unknowns arms"],
    right_sides: Float[np.ndarray, "unknowns sides arms"],
    scale: Float[np.ndarray, "unknowns arms"],
) -> Float[np.ndarray, "unknowns sides arms"]:
    """Solve each arm's linear system, with each unknown measured in units of its `scale`."""
    scaled_matrix = np.moveaxis(matrix * scale / scale[:, None], -1, 0)
    scaled_sides = np.moveaxis(right_sides / scale[:, None], -1, 0)
    return np.moveaxis(np.linalg.solve(scaled_matrix, scaled_sides), 0, -1) * scale[:, None]


def _policy_iteration(
    arms: ArmArrays, lengths: np.ndarray, prices: ArmPrices, initial: BoundaryValues
) -> AgeSolution:
    """Solve AoI users' arms by Newton's method on the boundary values.

    The equations say that a sweep reproduces the values that it started from. They fix relative
    values only up to a constant, so one more sets their mean after a delivery to 0. A sweep is
    linear for a fixed policy, so a Newton step evaluates the greedy policy exactly: this is policy
    iteration. By the implicit function theorem, the same matrix also gives the derivatives of the
    solution in the prices.
    """
    normalisation = _normalisation(arms, lengths, initial)
    unknowns = _flatten(initial)
    count = len(unknowns)
    count_after_delivery = initial.after_delivery[..., 0].size
    price_scale = np.abs(prices.attempt).max(axis=0) + np.abs(prices.delivery)
    previous_jacobian = None
    for _ in range(_MAX_POLICY_ITERATIONS):
        boundary = _unflatten(unknowns, initial)
        swept, jacobian = map(np.asarray, age_dp.linearise(arms, lengths, prices, boundary))
        residual = np.vstack([swept - unknowns[:-1], -(normalisation * unknowns).sum(axis=0)])
        matrix = np.vstack([np.eye(count)[:-1, :, None] - jacobian[:, :count], normalisation[None]])
        price_jacobian = np.pad(jacobian[:, count:], ((0, 1), (0, 0), (0, 0)))

        # A steep cost makes some values huge. Scaling keeps their rounding errors from the others.
        scale = np.abs(unknowns) + np.abs(residual)
        scale += scale[:count_after_delivery].max(axis=0) + scale[-1] + price_scale + 1e-100
        solved = _solve_scaled(matrix, np.hstack([residual[:, None], price_jacobian]), scale)
        unknowns = unknowns + solved[:, 0]

        tolerance = _COST_TOLERANCE * np.abs(unknowns[-1]) + _ROUNDING_TOLERANCE * scale
        has_converged = (np.abs(residual) <= tolerance).all(axis=0)
        if previous_jacobian is not None:
            # The Jacobian depends only on the policy, so it repeats when the policy does.
            has_converged |= (jacobian == previous_jacobian).all(axis=(0, 1))
        if has_converged.all():
            break
        previous_jacobian = jacobian
    by_phase, slopes = solved[:, 1:-2], [solved[:, -2], solved[:, -1]]
    return AgeSolution(
        gradient=ArmPrices(by_phase[-1], *(slope[-1] for slope in slopes)),
        boundary=_unflatten(unknowns, initial),
        slopes=[_unflatten(slope, initial) for slope in (by_phase.sum(axis=1), *slopes)],
    )


def solve_ages(
    arms: ArmArrays, lengths: np.ndarray, prices: ArmPrices, guess: BoundaryValues | None = None
) -> AgeSolution:
    """Find each arm's best policy at the given prices.

    `lengths` is the probability of each frame length, with one entry for each phase of the prices.
    The boundary values at nearby prices make a good `guess` to start from.
    """

    def solve_batch(arms: ArmArrays, prices: ArmPrices, initial: BoundaryValues) -> AgeSolution:
        return _policy_iteration(arms, lengths, prices, initial)

    if guess is not None and len(guess.after_delivery) > len(lengths):
        guess = None  # It has values for each phase, and this problem has no phases.
    initial = _initial_boundary(arms, len(lengths), guess)
    return arms.in_batches(solve_batch, len(lengths), prices, initial)
