"""Relative value iteration over frames, and the steady state of a policy.

One step of the long-run problem is a whole frame. Let (F h)(x) be the least expected cost of a
frame that starts in state x, plus h at the state in which the next frame starts. The optimal cost
per frame g and the relative values h solve the average-cost Bellman equation

    g + h = F h.

Relative value iteration repeats h <- F h, and subtracts the value of a reference state so that h
stays bounded. Whatever h is,

    min_x (F h - h)(x)  <=  g  <=  the cost of h's greedy policy  <=  max_x (F h - h)(x).

The difference between the two ends is called the span, and the iteration stops when it is small.

The steady state of a policy is found by power iteration, mu <- mu P, where P is the policy's
transition matrix over one frame. P is never built: see `_frame_cost`.

Arrays between frames have the grid's `sizes_between_frames` and a batch axis of length 1. The
system's discount must be 1. `lax.while_loop` and `lax.scan` are JAX's compiled while and for loops.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PyTree, Shaped

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.compiler.quick import Compilable
from aoi_jax.model import transitions
from aoi_jax.model.arrays import AnyArray
from aoi_jax.model.system import System
from aoi_jax.solvers.bellman import Prices, backup, idle_value_and_advantages
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.user_models.backup import before_frame
from aoi_jax.solvers.user_models.tabulated import TabulatedSystem

BetweenFrames = Float[AnyArray, "*between 1"]
# A deterministic policy: the number of the action in each cell, with 1, 2, ... slots left.
Actions = Int8[AnyArray, "slots *sizes 1"]
# Most chains converge within this many full steps. Periodic chains never would, so later steps go
# only half of the way (the aperiodicity transformation).
_UNDAMPED_STEPS = 16


class Limits(NamedTuple):
    """An iteration stops when its error is within `tolerance`, or after `steps` steps."""

    tolerance: Float[AnyArray, ""]
    steps: Int[AnyArray, ""]


class RelativeValues(NamedTuple):
    """The result of relative value iteration.

    Attributes:
        values: The relative values h.
        lower_bound: No policy costs less than this per frame, at the given prices.
        span: The greedy policy costs at most this much more than `lower_bound`.
        residual: The Bellman residual, F h - h.
        actions: The policy that is greedy for h.
    """

    values: BetweenFrames
    lower_bound: Float[AnyArray, ""]
    span: Float[AnyArray, ""]
    residual: BetweenFrames
    actions: Actions


class SteadyState(NamedTuple):
    """A policy's distribution at the start of a frame, and its expected results in that frame.

    Attributes:
        start: The distribution of the state between frames.
        cost: The objective's total in the frame, which by default is the AoI users' cost.
        usage: What the frame uses of each constraint, negated for those with an upper bound.
        drift: The total variation distance from `start` to the distribution one frame later. It is
            0 in an exact steady state.
    """

    start: BetweenFrames
    cost: Float[AnyArray, ""]
    usage: Float[AnyArray, " constraints"]
    drift: Float[AnyArray, ""]


def _before_frame(
    grid: Grid, system: System, values: Float[Array, "*sizes 1"], length: Any
) -> BetweenFrames:
    """Average the values in the first slot of a frame of this length over the packets it gets."""
    if isinstance(system, TabulatedSystem):
        return before_frame(grid, system, values)
    for user, (source, _) in enumerate(system.parts_by_user()):
        values = transitions.expectation(source.at_frame_start(), values, grid.axes(user), length)
    return jnp.broadcast_to(values, (*grid.sizes_between_frames, 1))


def _through_frame(
    grid: Grid,
    system: System,
    one_slot: Callable[..., Any],
    terminal: BetweenFrames,
    inputs_by_slot: PyTree,
) -> tuple[BetweenFrames, PyTree]:
    """Take `terminal` back through a frame, and average over the frame's length and packets.

    `one_slot(next_values, slots_left, inputs)` returns a slot's values and any outputs. Its inputs
    are one row of each array in `inputs_by_slot`, and its outputs are returned stacked by slot.
    """
    longest = grid.shape.frame_length
    random_length = grid.shape.random_length

    def step(carry: tuple[Array, Array], slot: tuple[Array, PyTree]) -> tuple[Any, PyTree]:
        next_values, mean_over_lengths = carry
        slots_left, inputs = slot
        values, outputs = one_slot(next_values, slots_left, inputs)
        if random_length:
            # A frame of n slots is the last n slots of the longest, so one pass serves all lengths.
            probability = system.length.mass[slots_left]
            mean_over_lengths += probability * _before_frame(grid, system, values, slots_left)
        return (values, mean_over_lengths), outputs

    initial = jnp.broadcast_to(terminal, (*grid.sizes, 1)), jnp.zeros_like(terminal)
    slots = jnp.arange(1, longest + 1), inputs_by_slot
    (first_values, mean_over_lengths), outputs = lax.scan(step, initial, slots)
    if random_length:
        return mean_over_lengths, outputs
    return _before_frame(grid, system, first_values, longest), outputs


def _optimal_frame(
    grid: Grid, system: System, prices: Prices, terminal: BetweenFrames
) -> tuple[BetweenFrames, Actions]:
    """F h for h = `terminal`, and the actions that attain it."""

    def one_slot(next_values: Array, slots_left: Array, _: None) -> tuple[Array, Array]:
        return backup(grid, system, prices, next_values, slots_left, margin=None)

    return _through_frame(grid, system, one_slot, terminal, None)


def _step_size(step: Int[Array, ""]) -> Float[Array, ""]:
    return jnp.where(step < _UNDAMPED_STEPS, 1.0, 0.5)


class _ValueLoop(NamedTuple):
    """The state of relative value iteration. The bounds are those that `values` gives."""

    step: Array
    values: BetweenFrames
    next_values: BetweenFrames
    lower_bound: Array
    span: Array


def _relative_values(
    grid: Grid, system: System, prices: Prices, guess: BetweenFrames, limits: Limits
) -> RelativeValues:
    """Run relative value iteration from h = `guess`.

    No policy affects the channels, so they have their stationary distribution at the start of every
    frame. The minimum and maximum in the bounds are therefore taken within each joint state of the
    channels, and then averaged. Each such state also has its own reference state. With that, the
    bounds also meet for channels that are periodic or that never change.

    With user models, only the reachable states count, and the values of the others stay at 0.
    """
    channel_distribution = grid.channel_distribution(system).reshape(grid.channel_states)
    # Flattening the axes into (channels, others) would keep XLA from vectorising the backup.
    channel_axis_count = sum(grid_axis.axis.name == "channel" for _, grid_axis in grid.layout)
    other_axes = range(channel_axis_count, guess.ndim)
    reference_states = (..., *[slice(1)] * len(other_axes))

    reachable = system.reachable if isinstance(system, TabulatedSystem) else None

    def least(array: BetweenFrames) -> Array:
        """The minimum over the reachable states, within each state of the channels."""
        assert reachable is not None
        minimum = jnp.where(reachable, array, jnp.inf).min(other_axes, keepdims=True)
        return jnp.where(minimum < jnp.inf, minimum, 0)

    def iterate_where_reachable(loop: _ValueLoop) -> _ValueLoop:
        assert reachable is not None
        values = loop.next_values
        residual = _optimal_frame(grid, system, prices, values)[0] - values
        updated = values + _step_size(loop.step) * residual
        lower = channel_distribution @ least(residual).ravel()
        upper = -channel_distribution @ least(-residual).ravel()
        next_values = jnp.where(reachable, updated - least(updated), 0)
        return _ValueLoop(loop.step + 1, values, next_values, lower, upper - lower)

    def iterate(loop: _ValueLoop) -> _ValueLoop:
        values = loop.next_values
        residual = _optimal_frame(grid, system, prices, values)[0] - values
        updated = values + _step_size(loop.step) * residual
        lower = (channel_distribution * jnp.min(residual, other_axes).ravel()).sum()
        upper = (channel_distribution * jnp.max(residual, other_axes).ravel()).sum()
        return _ValueLoop(
            step=loop.step + 1,
            values=values,
            next_values=updated - updated[reference_states],
            lower_bound=lower,
            span=upper - lower,
        )

    def is_unfinished(loop: _ValueLoop) -> Array:
        return (loop.span > limits.tolerance) & (loop.step < limits.steps)

    first = _ValueLoop(jnp.array(0), guess, guess, jnp.array(0.0), span=jnp.array(jnp.inf))
    one_step = iterate if reachable is None else iterate_where_reachable
    last = lax.while_loop(is_unfinished, one_step, first)
    backed_up, actions = _optimal_frame(grid, system, prices, last.values)
    residual = backed_up - last.values
    return RelativeValues(last.values, last.lower_bound, last.span, residual, actions)


def _frame_cost(
    terminal: BetweenFrames,
    prices: Prices,
    cell_costs: Float[Array, "slots *sizes 1"] | None,
    grid: Grid,
    system: System,
    policy: Shaped[Array, "..."],
    start: BetweenFrames,
) -> Float[Array, ""]:
    """The expected cost of one frame under a policy, from the distribution `start`.

    `policy` is either `Actions`, or probabilities with the axes (slots, actions, *sizes, 1).
    `cell_costs` is an extra cost for each visit to a cell.

    The result is linear in its first three arguments:

        (start P) . terminal  +  V cost  -  Z . usage  +  visits . cell_costs.

    So its gradients, which `jax.grad` derives from the backup, are the next frame's distribution,
    the frame's cost and usage, and the visits to each cell. No forward pass has to be written.
    """

    # With `checkpoint`, the gradient recomputes a slot's arrays and does not store them all.
    @jax.checkpoint
    def one_slot(next_values: Array, slots_left: Array, inputs: Any) -> tuple[Array, None]:
        slot_policy, slot_costs = inputs
        is_deterministic = slot_policy.dtype == jnp.int8
        values, advantages = idle_value_and_advantages(
            grid, system, prices, next_values, slots_left
        )
        for action, advantage in enumerate(advantages):
            probability = slot_policy == action if is_deterministic else slot_policy[action]
            values -= advantage * probability
        return values if slot_costs is None else values + slot_costs, None

    values, _ = _through_frame(grid, system, one_slot, terminal, (policy, cell_costs))
    return (start * values).sum()


def _zero_prices(grid: Grid) -> Prices:
    return Prices(jnp.zeros(1), jnp.zeros((len(grid.shape.constraints), 1)))


def _initial_distribution(grid: Grid, system: System) -> BetweenFrames:
    """Where a run starts: channels are stationary, and other variables at their first values."""
    if isinstance(system, TabulatedSystem):
        assert system.first_distribution is not None
        return system.first_distribution
    distribution = grid.channel_distribution(system) * jnp.ones((*grid.sizes_between_frames, 1))
    for _, grid_axis in grid.layout:
        is_queue = grid_axis.axis.fewest is not None
        if grid_axis.axis.name != "channel" and not is_queue:
            distribution *= grid_axis.indices() == 0
    return distribution


class _DistributionLoop(NamedTuple):
    """The state of power iteration. `steady` describes the distribution before `next_start`."""

    step: Array
    next_start: BetweenFrames
    steady: SteadyState


def _steady_state(
    grid: Grid,
    system: System,
    policy: Shaped[Array, "..."],
    limits: Limits,
    guess: BetweenFrames,
) -> SteadyState:
    """Run a distribution forward under a policy, frame by frame, until it stops changing.

    It starts from `guess`, or if that is all zeros, from where a run starts. `policy` is as in
    `_frame_cost`.
    """

    def iterate(loop: _DistributionLoop) -> _DistributionLoop:
        start = loop.next_start
        run_forward = jax.grad(_frame_cost, argnums=(0, 1))
        end, by_price = run_forward(
            0 * start, _zero_prices(grid), None, grid, system, policy, start
        )
        drift = jnp.abs(end - start).sum() / 2
        steady = SteadyState(start, by_price.V[0], -by_price.backlog[:, 0], drift)
        return _DistributionLoop(
            loop.step + 1, start + _step_size(loop.step) * (end - start), steady
        )

    def is_unfinished(loop: _DistributionLoop) -> Array:
        return (loop.steady.drift > limits.tolerance) & (loop.step < limits.steps)

    start = jnp.where(guess.any(), guess, _initial_distribution(grid, system))
    unknown = SteadyState(
        start, cost=jnp.array(0.0), usage=_zero_prices(grid).backlog[:, 0], drift=jnp.array(jnp.inf)
    )
    first = _DistributionLoop(jnp.array(0), start, unknown)
    return lax.while_loop(is_unfinished, iterate, first).steady


def _visits(
    grid: Grid, system: System, actions: Actions, start: BetweenFrames
) -> Float[Array, "slots *sizes 1"]:
    """The probability that a frame passes through each cell, from the distribution `start`."""
    cell_costs = jnp.zeros(actions.shape)
    by_cell_cost = jax.grad(_frame_cost, argnums=2)
    return by_cell_cost(0 * start, _zero_prices(grid), cell_costs, grid, system, actions, start)


def _solve_batch(grid: Grid, *batched_arguments: Any) -> tuple[RelativeValues, SteadyState]:
    """Find the optimal policy and its steady state for a batch of systems and prices, on a GPU.

    The arguments are those of `solve_one`, each stacked along a leading axis. Each of the two
    iterations goes on until the slowest member of the batch is done.
    """

    def solve_one(
        system: System,
        prices: Prices,
        guess: BetweenFrames,
        value_limits: Limits,
        drift_limits: Limits,
    ) -> tuple[RelativeValues, SteadyState]:
        solved = _relative_values(grid, system, prices, guess, value_limits)
        # The GPU's grid reads with gathers, whose gradient would add floats in no fixed order.
        cpu_grid = Grid.reachable(grid.shape)
        return solved, _steady_state(cpu_grid, system, solved.actions, drift_limits, 0 * guess)

    return jax.vmap(solve_one)(*batched_arguments)


# The functions above, compiled once for each grid.
relative_values = Compilable(_relative_values, static_argnums=(0,))
steady_state = Compilable(_steady_state, static_argnums=(0,))
visits = CachedJit(_visits, static_argnums=(0,))
solve_batch = CachedJit(_solve_batch, static_argnums=(0,))
