"""Long-run averages over frames: relative value iteration, and the steady state of a policy.

Arrays between frames have the grid's `between_sizes` and a batch axis of length 1. Discount is 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PyTree, Shaped

from aoi_jax.compiler.quick import Compilable
from aoi_jax.compiler.runtime import tuned_jit
from aoi_jax.model import transitions
from aoi_jax.model.sampling import AnyArray
from aoi_jax.model.system import System
from aoi_jax.solvers.bellman import Prices, backup, idle_value_and_savings
from aoi_jax.solvers.grid import Grid

BetweenFrames = Float[AnyArray, "*between 1"]
Picks = Int8[AnyArray, "slots *sizes 1"]
_PLAIN_STEPS = 16  # most chains settle by then; half steps after that make periodic ones settle too


class Limits(NamedTuple):
    """An iteration stops when its error is within `tolerance`, or after `steps`."""

    tolerance: Float[AnyArray, ""]
    steps: Int[AnyArray, ""]


class Values(NamedTuple):
    """Relative values, with what one more frame does to them under their greedy picks."""

    values: BetweenFrames
    floor: Float[AnyArray, ""]  # a lower bound on any policy's cost per frame
    span: Float[AnyArray, ""]  # the greedy picks cost at most this much more
    change: BetweenFrames
    picks: Picks


class Steady(NamedTuple):
    """What a policy yields per frame from `start`, a law that one frame changes by `drift`."""

    start: BetweenFrames
    cost: Float[AnyArray, ""]
    usage: Float[AnyArray, " constraints"]  # negated under an upper bound
    drift: Float[AnyArray, ""]


def _before_frame(
    grid: Grid, system: System, values: Float[Array, "*sizes 1"], length: Any
) -> BetweenFrames:
    """Average over the ways in which a frame of this length can start."""
    for user, (source, _) in enumerate(system.parts_by_user()):
        values = transitions.expectation(source.at_frame_start(), values, grid.axes(user), length)
    return jnp.broadcast_to(values, (*grid.between_sizes, 1))


def _through_frame(
    grid: Grid,
    system: System,
    one_slot: Callable[..., Any],
    terminal: BetweenFrames,
    by_slot: PyTree,
) -> tuple[BetweenFrames, PyTree]:
    """Back `terminal` up through a frame, averaging over the frame's length and start."""
    longest, random_length = grid.shape.frame_length, grid.shape.random_length

    def step(carry: tuple[Array, Array], slot: tuple[Array, PyTree]) -> tuple[Any, PyTree]:
        (later, total), (slots_left, given) = carry, slot
        values, kept = one_slot(later, slots_left, given)
        if random_length:
            chance = system.length.mass[slots_left]
            total += chance * _before_frame(grid, system, values, slots_left)
        return (values, total), kept

    start = jnp.broadcast_to(terminal, (*grid.sizes, 1)), jnp.zeros_like(terminal)
    (first, total), kept = lax.scan(step, start, (jnp.arange(1, longest + 1), by_slot))
    return total if random_length else _before_frame(grid, system, first, longest), kept


def _best_frame(
    grid: Grid, system: System, prices: Prices, terminal: BetweenFrames
) -> tuple[BetweenFrames, Picks]:
    def one_slot(later: Array, slots_left: Array, _: None) -> tuple[Array, Array]:
        return backup(grid, system, prices, later, slots_left, None)

    return _through_frame(grid, system, one_slot, terminal, None)


def _step_size(step: Int[Array, ""]) -> Float[Array, ""]:
    return jnp.where(step < _PLAIN_STEPS, 1.0, 0.5)


def _relative_values(
    grid: Grid, system: System, prices: Prices, guess: BetweenFrames, limits: Limits
) -> Values:
    """Relative value iteration.

    No policy moves the channels, so they are stationary at every frame's start, and the usual
    bounds hold for each channel state apart. That covers periodic and frozen channels as well.
    """
    law = grid.channel_distribution(system).reshape(grid.channel_states)
    # Flattening these axes would keep XLA from vectorising the backup.
    links = sum(own.axis.name == "channel" for _, own in grid.layout)
    rest, first = range(links, guess.ndim), (..., *[slice(1)] * (guess.ndim - links))

    def improve(loop: Any) -> Any:
        step, _, values, _, _ = loop
        change = _best_frame(grid, system, prices, values)[0] - values
        moved = values + _step_size(step) * change
        lower, upper = ((law * end(change, rest).ravel()).sum() for end in (jnp.min, jnp.max))
        return step + 1, values, moved - moved[first], lower, upper - lower

    def unfinished(loop: Any) -> Array:
        return (loop[-1] > limits.tolerance) & (loop[0] < limits.steps)

    start = jnp.array(0), guess, guess, jnp.array(0.0), jnp.array(jnp.inf)
    _, values, _, lower, span = lax.while_loop(unfinished, improve, start)
    after, picks = _best_frame(grid, system, prices, values)
    return Values(values, lower, span, after - values, picks)


def _frame_cost(
    terminal: BetweenFrames,
    prices: Prices,
    extra: Float[Array, "slots *sizes 1"] | None,
    grid: Grid,
    system: System,
    policy: Shaped[Array, "..."],
    start: BetweenFrames,
) -> Float[Array, ""]:
    """A frame's expected cost under picks, or under their chances with sets as the second axis.

    The cost is linear, so its gradients run the frame forward. That in `terminal` is the next
    frame's start, those in the prices are the cost and usage, and that in an `extra` cost of each
    cell is how often the cell is visited.
    """

    @jax.checkpoint
    def one_slot(later: Array, slots_left: Array, given: Any) -> tuple[Array, None]:
        choice, extra = given
        values, savings = idle_value_and_savings(grid, system, prices, later, slots_left)
        for number, saving in enumerate(savings):
            values -= saving * (choice == number if choice.dtype == jnp.int8 else choice[number])
        return values if extra is None else values + extra, None

    return (start * _through_frame(grid, system, one_slot, terminal, (policy, extra))[0]).sum()


def _no_prices(grid: Grid) -> Prices:
    return Prices(jnp.zeros(1), jnp.zeros((len(grid.shape.constraints), 1)))


def _first_law(grid: Grid, system: System) -> BetweenFrames:
    first = grid.channel_distribution(system) * jnp.ones((*grid.between_sizes, 1))
    for _, own in grid.layout:
        if own.axis.name != "channel" and own.axis.fewest is None:
            first *= own.indices() == 0
    return first


def _steady_state(
    grid: Grid,
    system: System,
    policy: Shaped[Array, "..."],
    limits: Limits,
    guess: BetweenFrames,
) -> Steady:
    """Run a law forward under a policy until it stops changing: `guess`, or if 0 a run's first."""

    def advance(loop: tuple[Array, Array, Steady]) -> tuple[Array, Array, Steady]:
        step, start, _ = loop
        forward = jax.grad(_frame_cost, (0, 1))
        after, by_price = forward(0 * start, _no_prices(grid), None, grid, system, policy, start)
        drift = jnp.abs(after - start).sum() / 2
        steady = Steady(start, by_price.V[0], -by_price.backlog[:, 0], drift)
        return step + 1, start + _step_size(step) * (after - start), steady

    def unfinished(loop: tuple[Array, Array, Steady]) -> Array:
        return (loop[2].drift > limits.tolerance) & (loop[0] < limits.steps)

    first = jnp.where(guess.any(), guess, _first_law(grid, system))
    unknown = Steady(first, jnp.array(0.0), _no_prices(grid).backlog[:, 0], jnp.array(jnp.inf))
    return lax.while_loop(unfinished, advance, (jnp.array(0), first, unknown))[2]


def _visits(
    grid: Grid, system: System, picks: Picks, start: BetweenFrames
) -> Float[Array, "slots *sizes 1"]:
    """How often a frame passes through each cell."""
    extra = jnp.zeros(picks.shape)
    return jax.grad(_frame_cost, 2)(0 * start, _no_prices(grid), extra, grid, system, picks, start)


relative_values = Compilable(tuned_jit(_relative_values, static_argnums=(0,)), static=1)
steady_state = Compilable(tuned_jit(_steady_state, static_argnums=(0,)), static=1)
visits = tuned_jit(_visits, static_argnums=(0,))


def _responses(grid: Grid, *requests: Any) -> tuple[Values, Steady]:
    """Both iterations for a batch of systems and prices. Each goes on until its slowest is done."""

    def one(system: System, prices: Prices, guess: BetweenFrames, *limits: Limits) -> Any:
        found = _relative_values(grid, system, prices, guess, limits[0])
        # The gradient of the wide grid's gathers would add in no fixed order.
        plain = Grid.reachable(grid.shape)
        return found, _steady_state(plain, system, found.picks, limits[1], 0 * guess)

    return jax.vmap(one)(*requests)


responses = tuned_jit(_responses, static_argnums=(0,))
