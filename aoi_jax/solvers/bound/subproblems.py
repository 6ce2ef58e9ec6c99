"""The subproblems of the relaxation: each arm's best policy at given prices.

A deadline user needs one pass of backward induction. An AoI user needs policy iteration, which
takes only a few sweeps (passes over its ages) however long the time between its deliveries is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from aoi_jax.solvers.bound import age_dp, deadline_dp
from aoi_jax.solvers.bound.age_dp import BoundaryValues
from aoi_jax.solvers.bound.arm_dp import ArmPrices, phase_shares
from aoi_jax.solvers.bound.arms import Arms

_MAX_POLICY_ITERATIONS = 100
# Policy iteration has converged when each residual is within the sum of these two shares: one of
# the average cost, and one of the size of the unknown itself, which allows for its rounding.
_COST_TOLERANCE = 1e-9
_ROUNDING_TOLERANCE = 1e-13


class ArmSolution(NamedTuple):
    """Each arm's best policy. Amounts are per slot for AoI users, and per frame for deadline users.

    Attributes:
        cost: The cost of age, plus what attempts cost, less what deliveries earn.
        gradient: The derivative of `cost` in each price: the attempts, and the deliveries negated.
        boundary: The boundary values of an AoI user's DP, and None for a deadline user.
        boundary_slope: Their derivative as the price of an attempt rises in every phase.
    """

    cost: Float[np.ndarray, " arms"]
    gradient: ArmPrices
    boundary: BoundaryValues | None
    boundary_slope: BoundaryValues | None


def in_batches(function: Callable[..., PyTree], arms: Arms, phases: int, *inputs: PyTree) -> PyTree:
    """Compute `function(arms, *inputs)` for one batch of arms at a time, and join the results.

    Inputs and results are pytrees (nested tuples of arrays). Each array ends with an axis of arms.
    """

    def for_batch(batch: np.ndarray) -> PyTree:
        arguments = jax.tree.map(lambda array: array[..., batch], (arms, *inputs))
        return jax.device_get(function(*arguments))

    def join(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts, axis=-1)[..., : arms.count]

    return jax.tree.map(join, *map(for_batch, arms.batches(phases)))


def _initial_boundary(arms: Arms, phases: int, guess: BoundaryValues | None) -> BoundaryValues:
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
    arms: Arms, lengths: np.ndarray, like: BoundaryValues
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
    arms: Arms, lengths: np.ndarray, prices: ArmPrices, initial: BoundaryValues
) -> ArmSolution:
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
        newton_step, attempt_slopes, delivery_slope = solved[:, 0], solved[:, 1:-1], solved[:, -1]
        unknowns = unknowns + newton_step

        tolerance = _COST_TOLERANCE * np.abs(unknowns[-1]) + _ROUNDING_TOLERANCE * scale
        has_converged = (np.abs(residual) <= tolerance).all(axis=0)
        if previous_jacobian is not None:
            # The Jacobian depends only on the policy, so it repeats when the policy does.
            has_converged |= (jacobian == previous_jacobian).all(axis=(0, 1))
        if has_converged.all():
            break
        previous_jacobian = jacobian
    return ArmSolution(
        cost=unknowns[-1],
        gradient=ArmPrices(attempt_slopes[-1], delivery_slope[-1]),
        boundary=_unflatten(unknowns, initial),
        boundary_slope=_unflatten(attempt_slopes.sum(axis=1), initial),
    )


def solve_arms(
    arms: Arms, lengths: np.ndarray, prices: ArmPrices, guess: BoundaryValues | None = None
) -> ArmSolution:
    """Find each arm's best policy at the given prices.

    `lengths` is the probability of each frame length, with one entry for each phase of the prices.
    The boundary values at nearby prices make a good `guess` to start from.
    """

    def solve_batch(arms: Arms, prices: ArmPrices, initial: Any) -> ArmSolution:
        if arms.has_ages:
            return _policy_iteration(arms, lengths, prices, initial)
        cost, gradient = deadline_dp.cost_and_gradient(arms, lengths, prices)
        return ArmSolution(cost, gradient, None, None)

    initial = _initial_boundary(arms, len(lengths), guess) if arms.has_ages else None
    return in_batches(solve_batch, arms, len(lengths), prices, initial)


def proven_costs(
    arms: Arms, lengths: np.ndarray, prices: ArmPrices, boundary: BoundaryValues | None
) -> Float[np.ndarray, " arms"]:
    """Return a lower bound on each `ArmSolution.cost`, which holds whether or not it converged."""

    def prove_batch(arms: Arms, prices: ArmPrices, boundary: Any) -> np.ndarray:
        if arms.has_ages:
            return np.asarray(age_dp.lower_bound(arms, lengths, prices, boundary))
        cost, _ = deadline_dp.cost_and_gradient(arms, lengths, prices)
        # Idling costs nothing, so this cost is at most 0, and the factor rounds it down.
        return np.asarray(cost) * (1 + 1e-14)

    return in_batches(prove_batch, arms, len(lengths), prices, boundary)
