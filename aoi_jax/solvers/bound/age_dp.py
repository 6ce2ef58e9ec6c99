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
from aoi_jax.model import transitions
from aoi_jax.model.arrays import AnyArray
from aoi_jax.solvers.bound.arm_dp import (
    ArmPrices,
    attempt_reward,
    bellman_step,
    link_expectation,
    phase_shares,
)
from aoi_jax.solvers.bound.arms import Arms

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
    """The steps of a sweep over the ages. They use the source's own transitions."""

    def __init__(self, arms: Arms, lengths: Array, discount: float) -> None:
        self.arms = arms
        self.lengths = lengths
        self.discount = discount
        ages = jnp.arange(1.0, arms.max_age + 1)[:, None]
        self.cost_by_age = arms.source.weight * arms.source.cost(ages)
        self.shape = (len(lengths), *arms.layer_shape, arms.count)  # of the values at one age
        # A delivery first sets the age. Then it empties the buffer, and a new update may arrive.
        delivery = arms.source.after_delivery()
        self.age_transitions = transitions.changing(delivery, "age")
        self.buffer_transitions = delivery[len(self.age_transitions) :]

    def _at_next_phase(self, values: Array) -> Array:
        """Look the values up one slot later. After a frame's last slot, a new length is drawn."""
        if len(values) == 1:
            return values
        probabilities = self.lengths.reshape(-1, *[1] * (values.ndim - 1))
        at_new_frame = (probabilities * values).sum(axis=0, keepdims=True)
        return jnp.concatenate([at_new_frame, values[:-1]])

    def after_delivery(self, values: Array) -> Array:
        """Return the expected value of reaching an age by a delivery, from that age's values."""
        return transitions.expectation(self.buffer_transitions, values, self.arms.grid, 0)

    def net_reward(self, prices: ArmPrices, after_delivery: Array) -> Array:
        """Return `attempt_reward - P_success W`, which is the same at every age."""
        arms = self.arms
        delivered = self._at_next_phase(
            transitions.expectation(self.age_transitions, after_delivery, arms.grid, 0)
        )
        reward = attempt_reward(arms, prices)
        cost_to_go = self.discount * link_expectation(arms, arms.success_transition, delivered)
        return jnp.broadcast_to(reward - cost_to_go, self.shape)

    def step(self, net_reward: Array, at_next_age: Array) -> tuple[Array, Array]:
        """Return the cost to go after the slot's cost of age, and the advantage of an attempt."""
        arms = self.arms
        next_values = transitions.expectation(
            arms.source.after_no_delivery(), at_next_age, arms.grid, 0
        )
        return bellman_step(arms, net_reward, self.discount * self._at_next_phase(next_values))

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
            values = cost_of_age - average_cost + cost_to_go
            return values, record(values, advantage)

        return lax.scan(one_age, at_next_age, self.cost_by_age[ages], reverse=True)

    def record_every_age(
        self, prices: ArmPrices, boundary: BoundaryValues, record: Callable[[Array, Array], Array]
    ) -> Array:
        """Sweep from the cap down to age 1, and return the records."""
        net_reward = self.net_reward(prices, boundary.after_delivery)
        return self.sweep(net_reward, boundary.average_cost, boundary.at_cap, record)[1]


def _with_ages_in_place(records: Array) -> Array:
    """Move the first axis of a sweep's records to where arrays of values have their ages."""
    return jnp.moveaxis(records[:, :, :, 0], 0, 2)


def _linearise(
    arms: Arms, lengths: Array, prices: ArmPrices, boundary: BoundaryValues
) -> tuple[Float[Array, "outputs arms"], Float[Array, "outputs inputs arms"]]:
    """Return the boundary values that one sweep gives, and their Jacobian.

    The outputs are the entries of `after_delivery` and then of `at_cap`. The inputs are the entries
    of `boundary` and then of `prices`.
    """
    dp = _AgeSweep(arms, lengths, _DISCOUNT)
    young_ages = slice(arms.ages_after_delivery)
    old_ages = slice(arms.ages_after_delivery, None)

    def new_after_delivery(boundary: BoundaryValues, prices: ArmPrices) -> Array:
        net_reward = dp.net_reward(prices, boundary.after_delivery)
        cost = boundary.average_cost
        values, _ = dp.sweep(net_reward, cost, boundary.at_cap, lambda *_: None, old_ages)
        _, records = dp.sweep(
            net_reward, cost, values, lambda values, _: dp.after_delivery(values), young_ages
        )
        return _with_ages_in_place(records)

    def new_at_cap(boundary: BoundaryValues, prices: ArmPrices) -> Array:
        cost_to_go, _ = dp.step(dp.net_reward(prices, boundary.after_delivery), boundary.at_cap)
        return dp.cost_by_age[-1] - boundary.average_cost + cost_to_go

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
    arms: Arms, lengths: Array, prices: ArmPrices, boundary: BoundaryValues
) -> Float[Array, " arms"]:
    """Return a proven lower bound on each arm's average cost, even from poor boundary values.

    For any values h, no policy's average cost is below the least Bellman residual `T h - h`, where
    T is one step without discount. No policy affects the link's state or the phase. So the least
    residual can be taken for each of those separately, and averaged over them.
    """
    discounted = _AgeSweep(arms, lengths, _DISCOUNT)
    exact = _AgeSweep(arms, lengths, 1)
    values = discounted.record_every_age(prices, boundary, lambda values, _: values)
    after_delivery = jax.vmap(exact.after_delivery)(values[: arms.ages_after_delivery])
    net_reward = exact.net_reward(prices, _with_ages_in_place(after_delivery))

    def one_age(least: Array, age: Array) -> tuple[Array, None]:
        cost_to_go, _ = exact.step(net_reward, values[jnp.minimum(age + 1, len(values) - 1)])
        error = _ROUNDING_ERROR * (jnp.abs(cost_to_go) + jnp.abs(values[age]) + jnp.abs(net_reward))
        return jnp.minimum(least, exact.cost_by_age[age] + cost_to_go - values[age] - error), None

    least, _ = lax.scan(one_age, jnp.full(exact.shape, jnp.inf), jnp.arange(len(values)))
    least = least.reshape(len(lengths), arms.link_states, -1, arms.count).min(axis=2)
    return (phase_shares(lengths)[:, None, None] * arms.stationary * least).sum(axis=(0, 1))


def _advantages(arms: Arms, lengths: Array, prices: ArmPrices, boundary: BoundaryValues) -> Array:
    """Return by how much an attempt lowers the cost to go in each state, after its price."""
    dp = _AgeSweep(arms, lengths, _DISCOUNT)
    return _with_ages_in_place(dp.record_every_age(prices, boundary, lambda _, gain: gain))


def _advantages_and_slopes(
    arms: Arms, prices: ArmPrices, boundary: BoundaryValues, boundary_slope: BoundaryValues
) -> tuple[Array, Array]:
    """Return the advantages at one price for all slots, and their derivatives in that price.

    `boundary_slope` is the derivative of the boundary values. `jax.jvp` carries it through the
    sweep, by forward-mode differentiation.
    """

    def at(prices: ArmPrices, boundary: BoundaryValues) -> Array:
        return _advantages(arms, jnp.ones(1), prices, boundary)

    price_slope = ArmPrices(jnp.ones_like(prices.attempt), jnp.zeros_like(prices.delivery))
    return jax.jvp(at, (prices, boundary), (price_slope, boundary_slope))


linearise = Compilable(_linearise, one_core=True)
lower_bound = Compilable(_lower_bound, one_core=True)
advantages = CachedJit(_advantages, one_core=True)
advantages_and_slopes = CachedJit(_advantages_and_slopes, one_core=True)
