"""The average-cost DP of an AoI user's arm, solved by sweeping over its ages.

With a cost c of age and an average cost g per slot, the relative values h satisfy

    h(age) = c(age) - g + bellman_step(U = h(min(age + 1, max_age)), W = h after a delivery).

An age only grows until a delivery. So the values at each age follow from those at the next age and
from a few boundary values: those after a delivery, those at the cap, and g. One sweep from the cap
down to age 1 then gives all values, and only the boundary values remain to be solved for.

In every function here, `lengths` is the probability that a frame has 1, 2, ... slots. It is [1] if
all slots have the same price, since the phase then does not matter.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.compiler.quick import Compilable
from aoi_jax.model.arrays import AnyArray
from aoi_jax.solvers.bound.kernels.arm_dp import (
    ArmPrices,
    attempt_reward,
    bellman_step,
    link_expectation,
    phase_shares,
)
from aoi_jax.solvers.bound.kernels.arrays import ArmArrays

# This slight discount keeps the equations solvable however many recurrent classes a policy has. It
# also lifts the residuals of states with huge costs above their rounding errors.
_DISCOUNT = 1 - 1e-10
# The lower bound allows for this relative rounding error in each term of a Bellman residual.
_ROUNDING_ERROR = 4e-16


class BoundaryValues(NamedTuple):
    """The unknowns from which one sweep gives all relative values."""

    after_delivery: Float[AnyArray, "phases states ..."]  # for each age that a delivery can give
    at_cap: Float[AnyArray, "phases states ..."]
    average_cost: Float[AnyArray, " arms"]  # of a slot, with the prices


class _AgeSweep:
    """The steps of a sweep over the ages."""

    def __init__(self, arms: ArmArrays, lengths: Array, prices: ArmPrices, discount: float) -> None:
        self.arms = arms
        self.lengths = lengths
        self.discount = discount
        self.prices = prices
        self.cost_by_age = arms.costs_at(jnp.arange(1.0, arms.max_age + 1))
        self.shape = (len(lengths), *arms.layer_shape, arms.count)  # of the values at one age
        self.has_arrivals = len(arms.axes) > 1

    def _at_next_phase(self, values: Array) -> Array:
        """Look the values up one slot later. After a frame's last slot, a new length is drawn."""
        if len(values) == 1:
            return values
        probabilities = self.lengths.reshape(-1, *[1] * (values.ndim - 1))
        at_new_frame = (probabilities * values).sum(axis=0, keepdims=True)
        return jnp.concatenate([at_new_frame, values[:-1]])

    def _before_arrival(self, values: Array) -> Array:
        """Return the mean over a new update's arrival, by the update that would else be held."""
        return values + self.arms.arrivals * (values[..., 1:2, :] - values)

    def after_delivery(self, values: Array) -> Array:
        """Return the expected value of reaching an age by a delivery, from that age's values."""
        return self._before_arrival(values[..., :2, :])[..., :1, :] if self.has_arrivals else values

    def _without_delivery(self, at_next_age: Array) -> Array:
        """Return the expected next values, by the update that is held now."""
        if not (self.has_arrivals and self.arms.keeps_updates):
            return self.after_delivery(at_next_age)
        # An update that is held has waited one more slot, up to the longest wait.
        values = self._before_arrival(at_next_age)
        return jnp.concatenate([values[..., :1, :], values[..., 2:, :], values[..., -1:, :]], -2)

    def net_reward(self, after_delivery: Array) -> Array:
        """Return `attempt_reward - P_success W`, which is the same at every age."""
        arms = self.arms
        if arms.ages_after_delivery > 1:
            # The age becomes that of the update. The first entry is for a user who holds none.
            by_update = after_delivery.swapaxes(2, 3)
            after_delivery = jnp.concatenate([by_update[..., :1, :], by_update], axis=-2)
        delivered = self._at_next_phase(after_delivery)
        reward = attempt_reward(arms, self.prices)
        cost_to_go = self.discount * link_expectation(arms, arms.success_transition, delivered)
        return jnp.broadcast_to(reward - cost_to_go, self.shape)

    def step(self, net_reward: Array, at_next_age: Array) -> tuple[Array, Array]:
        """Return the cost to go after the slot's cost of age, and the advantage of an attempt."""
        next_values = self._at_next_phase(self._without_delivery(at_next_age))
        return bellman_step(self.arms, net_reward, self.discount * next_values)

    def sweep(
        self,
        net_reward: Array,
        average_cost: Array,
        at_next_age: Array,
        record: Callable[[Array, Array], Any],
        ages: slice = slice(None),
    ) -> tuple[Array, Any]:
        """Go through some ages from the oldest to the youngest, in a compiled loop.

        Args:
            net_reward: The result of the method `net_reward`.
            average_cost: The cost g of a slot.
            at_next_age: The values at the age that follows the oldest one.
            record: Takes an age's values and advantages, and returns what to keep of them.
            ages: The indices of the ages, where age 1 has index 0.

        Returns:
            The values at the youngest age, and the records, stacked along a first axis of ages.
        """
        average_cost = jnp.broadcast_to(average_cost, self.shape)

        def one_age(at_next_age: Array, cost_of_age: Array) -> tuple[Array, Any]:
            cost_to_go, advantage = self.step(net_reward, at_next_age)
            values = self.prices.cost * cost_of_age - average_cost + cost_to_go
            return values, record(values, advantage)

        return lax.scan(one_age, at_next_age, self.cost_by_age[ages], reverse=True)

    def record_every_age(
        self, boundary: BoundaryValues, record: Callable[[Array, Array], Array]
    ) -> Array:
        """Sweep from the cap down to age 1, and return the records."""
        net_reward = self.net_reward(boundary.after_delivery)
        return self.sweep(net_reward, boundary.average_cost, boundary.at_cap, record)[1]


def _with_ages_in_place(records: Array) -> Array:
    """Move the first axis of a sweep's records to where arrays of values have their ages."""
    return jnp.moveaxis(records[:, :, :, 0], 0, 2)


def _linearise(
    arms: ArmArrays, lengths: Array, prices: ArmPrices, boundary: BoundaryValues
) -> tuple[Float[Array, "outputs arms"], Float[Array, "outputs inputs arms"]]:
    """Return the boundary values that one sweep gives, and their Jacobian.

    The outputs are the entries of `after_delivery` and then of `at_cap`. The inputs are the entries
    of `boundary` and then of `prices`.
    """
    young_ages = slice(arms.ages_after_delivery)
    old_ages = slice(arms.ages_after_delivery, None)

    def new_after_delivery(boundary: BoundaryValues, prices: ArmPrices) -> Array:
        dp = _AgeSweep(arms, lengths, prices, _DISCOUNT)
        net_reward = dp.net_reward(boundary.after_delivery)
        cost = boundary.average_cost
        values, _ = dp.sweep(net_reward, cost, boundary.at_cap, lambda *_: None, old_ages)
        _, records = dp.sweep(
            net_reward, cost, values, lambda values, _: dp.after_delivery(values), young_ages
        )
        return _with_ages_in_place(records)

    def new_at_cap(boundary: BoundaryValues, prices: ArmPrices) -> Array:
        dp = _AgeSweep(arms, lengths, prices, _DISCOUNT)
        cost_to_go, _ = dp.step(dp.net_reward(boundary.after_delivery), boundary.at_cap)
        return prices.cost * dp.cost_by_age[-1] - boundary.average_cost + cost_to_go

    def with_jacobian(function: Callable[..., Array]) -> tuple[Array, Array]:
        # Reverse-mode differentiation gives one row of the Jacobian for each unit vector. The arms
        # are independent, so a single pass gives that row for all of them.
        result, pull_back = jax.vjp(function, boundary, prices)
        rows = result.size // arms.count
        unit_vectors = jnp.broadcast_to(jnp.eye(rows)[..., None], (rows, rows, arms.count))
        blocks = jax.tree.leaves(jax.vmap(pull_back)(unit_vectors.reshape(rows, *result.shape)))
        flat_blocks = [block.reshape(rows, -1, arms.count) for block in blocks]
        return result.reshape(rows, -1), jnp.concatenate(flat_blocks, axis=1)

    results, jacobians = zip(
        with_jacobian(new_after_delivery), with_jacobian(new_at_cap), strict=True
    )
    return jnp.concatenate(results), jnp.concatenate(jacobians)


def _lower_bound(
    arms: ArmArrays, lengths: Array, prices: ArmPrices, boundary: BoundaryValues
) -> Float[Array, " arms"]:
    """Return a proven lower bound on each arm's average cost, even from poor boundary values.

    For any values h, no policy's average cost is below the least Bellman residual `T h - h`, where
    T is one step without discount. No policy affects the link's state or the phase. So the least
    residual can be taken for each of those separately, and averaged over them.
    """
    discounted = _AgeSweep(arms, lengths, prices, _DISCOUNT)
    exact = _AgeSweep(arms, lengths, prices, 1)
    values = discounted.record_every_age(boundary, lambda values, _: values)
    after_delivery = jax.vmap(exact.after_delivery)(values[: arms.ages_after_delivery])
    net_reward = exact.net_reward(_with_ages_in_place(after_delivery))

    def one_age(least: Array, age: Array) -> tuple[Array, None]:
        cost_to_go, _ = exact.step(net_reward, values[jnp.minimum(age + 1, len(values) - 1)])
        error = _ROUNDING_ERROR * (jnp.abs(cost_to_go) + jnp.abs(values[age]) + jnp.abs(net_reward))
        residual = prices.cost * exact.cost_by_age[age] + cost_to_go - values[age]
        return jnp.minimum(least, residual - error), None

    least, _ = lax.scan(one_age, jnp.full(exact.shape, jnp.inf), jnp.arange(len(values)))
    least = least.reshape(len(lengths), arms.link_states, -1, arms.count).min(axis=2)
    return (phase_shares(lengths)[:, None, None] * arms.stationary * least).sum(axis=(0, 1))


def _advantages_and_slopes(
    arms: ArmArrays,
    point: tuple[ArmPrices, BoundaryValues],
    slope: tuple[ArmPrices, BoundaryValues],
) -> tuple[Array, Array]:
    """Return by how much an attempt lowers the cost to go in each state, and that one's derivative.

    All slots have one price. `slope` is the derivative of the prices and of the boundary values.
    `jax.jvp` carries it through the sweep, by forward-mode differentiation.
    """

    def at(prices: ArmPrices, boundary: BoundaryValues) -> Array:
        dp = _AgeSweep(arms, jnp.ones(1), prices, _DISCOUNT)
        return _with_ages_in_place(dp.record_every_age(boundary, lambda _, gain: gain))

    return jax.jvp(at, point, slope)


linearise = Compilable(_linearise, one_core=True)
lower_bound = Compilable(_lower_bound, one_core=True)
advantages_and_slopes = CachedJit(_advantages_and_slopes, one_core=True)
