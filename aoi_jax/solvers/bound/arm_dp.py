"""The compiled DPs of arms, side by side. They use the sources' own moves.

An age only grows until a delivery, and a frame only runs down. So one sweep, from the oldest age or
the last slot, gives all values from those few that a delivery or the cap leads back to.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from aoi_jax.compiler.quick import Compilable
from aoi_jax.compiler.runtime import tuned_jit
from aoi_jax.model import transitions
from aoi_jax.model.sampling import AnyArray
from aoi_jax.solvers.bound.arms import Arms

# A slot ends the chain with this chance. That keeps it solvable however many cycles it has, and
# lifts the residuals of states with huge costs above their rounding.
_LEAK = 1e-10
_ROUNDING = 4e-16


class Tariff(NamedTuple):
    """What an attempt costs, by the slots left less 1, and what a delivery earns."""

    attempt: Float[AnyArray, "phases arms"]
    delivery: Float[AnyArray, " arms"]


class Anchors(NamedTuple):
    """The relative values that a sweep starts from, and the cost of a slot."""

    landed: Float[AnyArray, "phases states ..."]  # after a delivery, by the age that it gives
    capped: Float[AnyArray, "phases states ..."]  # at the cap
    cost: Float[AnyArray, " arms"]


def _spread(arms: Arms, array: Array) -> Array:
    """Make room for the source's axes before the last."""
    return array.reshape(*array.shape[:-1], *[1] * len(arms.axes), array.shape[-1])


def _mean(arms: Arms, matrix: Array, values: Array) -> Array:
    """Over the link's next state, which is the second axis."""
    terms = [_spread(arms, matrix[:, n]) * values[:, n : n + 1] for n in range(len(matrix))]
    return sum(terms[1:], terms[0])


def _earned(arms: Arms, tariff: Tariff) -> Array:
    """By an attempt, in its own slot."""
    return _spread(arms, arms.won.sum(axis=1) * tariff.delivery - tariff.attempt[:, None])


def _ready(arms: Arms) -> Any:
    return arms.source.can_send({name: own.variable_values(0) for name, own in arms.grid.items()})


class _AgeSweep:
    """`lengths` is the chance of each frame length from 1 on; [1] if all slots cost the same."""

    def __init__(self, arms: Arms, lengths: Array, kept_share: float) -> None:
        self.arms, self.lengths, self.kept_share = arms, lengths, kept_share
        ages = jnp.arange(1.0, arms.axes[0].last + 1)[:, None]
        self.costs = arms.source.weight * arms.source.cost(ages)
        self.sizes = (len(lengths), *arms.layer, arms.count)
        delivery = arms.source.after_delivery()
        self.jump = transitions.changing(delivery, "age")
        self.landing = delivery[len(self.jump) :]

    def _next_slot(self, values: Array) -> Array:
        if len(values) == 1:
            return values
        weights = self.lengths.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.concatenate([(weights * values).sum(axis=0, keepdims=True), values[:-1]])

    def land(self, values: Array) -> Array:
        return transitions.expectation(self.landing, values, self.arms.grid, 0)

    def worth(self, tariff: Tariff, landed: Array) -> Array:
        """What an attempt earns, less the values that its success leads to."""
        served = self._next_slot(transitions.expectation(self.jump, landed, self.arms.grid, 0))
        worth = _earned(self.arms, tariff) - self.kept_share * _mean(
            self.arms, self.arms.won, served
        )
        return jnp.broadcast_to(worth, self.sizes)

    def slot(self, worth: Array, older: Array) -> tuple[Array, Array]:
        """The value after a slot's cost, and by how much an attempt lowers it."""
        arms, unserved = self.arms, self.arms.source.after_no_delivery()
        kept = self.kept_share * self._next_slot(
            transitions.expectation(unserved, older, arms.grid, 0)
        )
        saved = worth + _mean(arms, arms.won, kept)
        return _mean(arms, arms.moved, kept) - jnp.where(
            _ready(arms) & (saved > 0), saved, 0
        ), saved

    def down(self, worth: Array, cost: Array, older: Array, ages: slice, keep: Any) -> Any:
        """Through some ages, from the oldest. Gives the youngest values, and what `keep` takes."""
        cost = jnp.broadcast_to(cost, self.sizes)

        def one_age(older: Array, own_cost: Array) -> tuple[Array, Any]:
            after, saved = self.slot(worth, older)
            values = own_cost - cost + after
            return values, keep(values, saved)

        return lax.scan(one_age, older, self.costs[ages], reverse=True)

    def by_age(self, stacked: Array) -> Array:
        return jnp.moveaxis(stacked[:, :, :, 0], 0, 2)


def _linearise(arms: Arms, lengths: Array, tariff: Tariff, anchors: Anchors) -> list[Any]:
    """For `landed` and `capped`: a sweep's result, and its slopes in the anchors and the tariff.

    Slopes lead with the result's own entries. Arms are independent, so they share each pass.
    """
    sweep, young = _AgeSweep(arms, lengths, 1 - _LEAK), arms.youngest

    def landed(anchors: Anchors, tariff: Tariff) -> Array:
        given = sweep.worth(tariff, anchors.landed), anchors.cost
        older, _ = sweep.down(*given, anchors.capped, slice(young, None), lambda *_: None)
        _, kept = sweep.down(*given, older, slice(young), lambda values, _: sweep.land(values))
        return sweep.by_age(kept)

    def capped(anchors: Anchors, tariff: Tariff) -> Array:
        after, _ = sweep.slot(sweep.worth(tariff, anchors.landed), anchors.capped)
        return sweep.costs[-1] - anchors.cost + after

    def with_slopes(function: Any) -> tuple[Array, Array]:
        result, pull_back = jax.vjp(function, anchors, tariff)
        rows = result.size // arms.count
        basis = jnp.broadcast_to(jnp.eye(rows)[..., None], (rows, rows, arms.count))
        slopes = jax.tree.leaves(jax.vmap(pull_back)(basis.reshape(rows, *result.shape)))
        flat = [own.reshape(rows, -1, arms.count) for own in slopes]
        return result.reshape(rows, -1), jnp.concatenate(flat, axis=1)

    return [
        jnp.concatenate(own) for own in zip(with_slopes(landed), with_slopes(capped), strict=True)
    ]


def _savings(arms: Arms, lengths: Array, tariff: Tariff, anchors: Anchors) -> Array:
    """By how much an attempt lowers the cost to go in each state, after its price."""
    sweep = _AgeSweep(arms, lengths, 1 - _LEAK)
    given = sweep.worth(tariff, anchors.landed), anchors.cost, anchors.capped
    return sweep.by_age(sweep.down(*given, slice(None), lambda _, saved: saved)[1])


def _floor(arms: Arms, lengths: Array, tariff: Tariff, anchors: Anchors) -> Float[Array, " arms"]:
    """No policy has a lower cost a slot, whatever the anchors.

    That holds for the least change that one exact backup makes to any values. No policy moves the
    link or the frame, so it holds for each of their states apart.
    """
    guess, exact = _AgeSweep(arms, lengths, 1 - _LEAK), _AgeSweep(arms, lengths, 1)
    given = guess.worth(tariff, anchors.landed), anchors.cost, anchors.capped
    _, values = guess.down(*given, slice(None), lambda values, _: values)
    worth = exact.worth(tariff, exact.by_age(jax.vmap(exact.land)(values[: arms.youngest])))

    def least_change(least: Array, age: Array) -> tuple[Array, None]:
        after, _ = exact.slot(worth, values[jnp.minimum(age + 1, len(values) - 1)])
        rounding = _ROUNDING * (jnp.abs(after) + jnp.abs(values[age]) + jnp.abs(worth))
        return jnp.minimum(least, exact.costs[age] + after - values[age] - rounding), None

    least, _ = lax.scan(least_change, jnp.full(exact.sizes, jnp.inf), jnp.arange(len(values)))
    least = least.reshape(len(lengths), len(arms.law), -1, arms.count).min(axis=2)
    return (phase_shares(lengths)[:, None, None] * arms.law * least).sum(axis=(0, 1))


def _frame(arms: Arms, lengths: Array, tariff: Tariff) -> tuple[Float[Array, " arms"], Any]:
    """A deadline user's least cost a frame, and net savings. Only its link outlasts the frame."""
    source, sizes = arms.source, (1, *arms.layer, arms.count)
    packets = source.packets.mass  # type: ignore[attr-defined]

    def one_slot(later: Array, earned: Array) -> tuple[Array, Any]:
        kept, served = (
            transitions.expectation(own, later, arms.grid, 0)
            for own in (source.after_no_delivery(), source.after_delivery())
        )
        saved = earned + _mean(arms, arms.won, kept - served)
        values = _mean(arms, arms.moved, kept) - jnp.where(_ready(arms) & (saved > 0), saved, 0)
        at_start = (values[0] * packets * arms.law[:, None]).sum(axis=(0, 1))
        return values, (at_start, saved[0])

    _, (by_length, savings) = lax.scan(one_slot, jnp.zeros(sizes), _earned(arms, tariff))
    return (lengths[:, None] * by_length).sum(axis=0), savings


def _frame_with_slopes(arms: Arms, lengths: Array, tariff: Tariff) -> tuple[Array, Tariff]:
    cost, pull_back = jax.vjp(lambda tariff: _frame(arms, lengths, tariff)[0], tariff)
    return cost, pull_back(jnp.ones_like(cost))[0]


def phase_shares(lengths: AnyArray) -> Float[AnyArray, " phases"]:
    """The share of all slots that have 1, 2, ... slots left."""
    at_least = lengths[::-1].cumsum()[::-1]
    return at_least / at_least.sum()


def _savings_with_slope(
    arms: Arms, tariff: Tariff, anchors: Anchors, slope: Anchors
) -> tuple[Array, Array]:
    """The slope is in the price of an attempt, given that of the anchors."""
    dearer = Tariff(jnp.ones_like(tariff.attempt), jnp.zeros_like(tariff.delivery))
    return jax.jvp(
        lambda *own: _savings(arms, jnp.ones(1), *own), (tariff, anchors), (dearer, slope)
    )


linearise = Compilable(tuned_jit(_linearise, one_core=True))
floor = Compilable(tuned_jit(_floor, one_core=True))
savings = tuned_jit(_savings, one_core=True)
savings_with_slope = tuned_jit(_savings_with_slope, one_core=True)
frame_savings = tuned_jit(lambda *given: _frame(*given)[1], one_core=True)
frame_with_slopes = Compilable(tuned_jit(_frame_with_slopes, one_core=True))
