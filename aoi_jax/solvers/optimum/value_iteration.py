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
MDP's discount must be 1. `lax.while_loop` and `lax.scan` are JAX's compiled while and for loops.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PyTree, Shaped

from aoi_jax.compiler.code_cache import CachedJit
from aoi_jax.compiler.quick import Compilable
from aoi_jax.model.arrays import AnyArray
from aoi_jax.solvers.advantages import after_transition
from aoi_jax.solvers.bellman import Prices, backup, idle_value_and_advantages
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.joint_mdp import JointMdp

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


# One step of value iteration leaves the values as they are, and gives their bounds and actions.
ONE_STEP = Limits(np.float64(0), np.int64(1))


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
    grid: Grid, mdp: JointMdp, values: Float[Array, "*sizes 1"], length: Any
) -> BetweenFrames:
    """Average the values in the first slot of a frame of this length over what its start does."""
    for user, own in enumerate(mdp.users):
        if own.packets is not None:
            axis = grid.axes(user)["queue"]
            values = (values * axis.refilled(own.packets, length)).sum(axis.position, keepdims=True)
        elif own.frame_start is not None:
            values = after_transition(grid, user, own.frame_start, values)
    return jnp.broadcast_to(values, (*grid.sizes_between_frames, 1))


def through_frame(
    grid: Grid,
    mdp: JointMdp,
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
            probability = mdp.lengths[slots_left]
            mean_over_lengths += probability * _before_frame(grid, mdp, values, slots_left)
        return (values, mean_over_lengths), outputs

    initial = jnp.broadcast_to(terminal, (*grid.sizes, 1)), jnp.zeros_like(terminal)
    slots = jnp.arange(1, longest + 1), inputs_by_slot
    (first_values, mean_over_lengths), outputs = lax.scan(step, initial, slots)
    if random_length:
        return mean_over_lengths, outputs
    return _before_frame(grid, mdp, first_values, longest), outputs


def _optimal_frame(
    grid: Grid, mdp: JointMdp, prices: Prices, terminal: BetweenFrames
) -> tuple[BetweenFrames, Actions]:
    """F h for h = `terminal`, and the actions that attain it."""

    def one_slot(next_values: Array, slots_left: Array, _: None) -> tuple[Array, Array]:
        return backup(grid, mdp, prices, next_values, slots_left, allows_for_rounding=False)

    return through_frame(grid, mdp, one_slot, terminal, None)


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
    grid: Grid, mdp: JointMdp, prices: Prices, guess: BetweenFrames, limits: Limits
) -> RelativeValues:
    """Run relative value iteration from h = `guess`.

    No policy affects the channels, so they have their stationary distribution at the start of every
    frame. The minimum and maximum in the bounds are therefore taken within each joint state of the
    channels, and then averaged. Each such state also has its own reference state. With that, the
    bounds also meet for channels that are periodic or that never change.

    Only the MDP's `reachable` states count, and the values of the others stay at 0.
    """
    channel_distribution = grid.channel_distribution([user.link for user in mdp.users]).ravel()
    # Flattening the axes into (channels, others) would keep XLA from vectorising the backup.
    channel_axis_count = sum(grid_axis.axis.name == "channel" for _, grid_axis in grid.layout)
    other_axes = range(channel_axis_count, guess.ndim)
    reachable = mdp.reachable

    def least(array: BetweenFrames) -> Array:
        """The minimum over the reachable states, within each state of the channels."""
        if reachable is None:
            return array.min(other_axes, keepdims=True)
        minimum = jnp.where(reachable, array, jnp.inf).min(other_axes, keepdims=True)
        return jnp.where(minimum < jnp.inf, minimum, 0)

    def relative(values: BetweenFrames) -> BetweenFrames:
        if reachable is None:
            return values - values[(..., *[slice(1)] * len(other_axes))]
        return jnp.where(reachable, values - least(values), 0)

    def iterate(loop: _ValueLoop) -> _ValueLoop:
        values = loop.next_values
        residual = _optimal_frame(grid, mdp, prices, values)[0] - values
        lower = (channel_distribution * least(residual).ravel()).sum()
        upper = -(channel_distribution * least(-residual).ravel()).sum()
        next_values = relative(values + _step_size(loop.step) * residual)
        return _ValueLoop(loop.step + 1, values, next_values, lower, upper - lower)

    def is_unfinished(loop: _ValueLoop) -> Array:
        return (loop.span > limits.tolerance) & (loop.step < limits.steps)

    first = _ValueLoop(jnp.array(0), guess, guess, jnp.array(0.0), span=jnp.array(jnp.inf))
    last = lax.while_loop(is_unfinished, iterate, first)
    backed_up, actions = _optimal_frame(grid, mdp, prices, last.values)
    residual = backed_up - last.values
    return RelativeValues(last.values, last.lower_bound, last.span, residual, actions)


def _frame_cost(
    terminal: BetweenFrames,
    prices: Prices,
    cell_costs: Float[Array, "slots *sizes 1"] | None,
    grid: Grid,
    mdp: JointMdp,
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
        values, advantages = idle_value_and_advantages(grid, mdp, prices, next_values, slots_left)
        for action, advantage in enumerate(advantages):
            probability = slot_policy == action if is_deterministic else slot_policy[action]
            values -= advantage * probability
        return values if slot_costs is None else values + slot_costs, None

    values, _ = through_frame(grid, mdp, one_slot, terminal, (policy, cell_costs))
    return (start * values).sum()


def _zero_prices(grid: Grid) -> Prices:
    return Prices(jnp.zeros(1), jnp.zeros((len(grid.shape.constraints), 1)))


class _DistributionLoop(NamedTuple):
    """The state of power iteration. `steady` describes the distribution before `next_start`."""

    step: Array
    next_start: BetweenFrames
    steady: SteadyState


def _steady_state(
    grid: Grid,
    mdp: JointMdp,
    policy: Shaped[Array, "..."],
    limits: Limits,
) -> SteadyState:
    """Run a distribution forward under a policy, frame by frame, until it stops changing.

    It starts from where a run does. `policy` is as in `_frame_cost`.
    """

    def iterate(loop: _DistributionLoop) -> _DistributionLoop:
        start = loop.next_start
        run_forward = jax.grad(_frame_cost, argnums=(0, 1))
        end, by_price = run_forward(0 * start, _zero_prices(grid), None, grid, mdp, policy, start)
        drift = jnp.abs(end - start).sum() / 2
        steady = SteadyState(start, by_price.V[0], -by_price.backlog[:, 0], drift)
        return _DistributionLoop(
            loop.step + 1, start + _step_size(loop.step) * (end - start), steady
        )

    def is_unfinished(loop: _DistributionLoop) -> Array:
        return (loop.steady.drift > limits.tolerance) & (loop.step < limits.steps)

    start = jnp.broadcast_to(jnp.asarray(mdp.first_distribution), (*grid.sizes_between_frames, 1))
    unknown = SteadyState(
        start, cost=jnp.array(0.0), usage=_zero_prices(grid).backlog[:, 0], drift=jnp.array(jnp.inf)
    )
    first = _DistributionLoop(jnp.array(0), start, unknown)
    return lax.while_loop(is_unfinished, iterate, first).steady


def _visits(
    grid: Grid, mdp: JointMdp, actions: Actions, start: BetweenFrames
) -> Float[Array, "slots *sizes 1"]:
    """The probability that a frame passes through each cell, from the distribution `start`."""
    cell_costs = jnp.zeros(actions.shape)
    by_cell_cost = jax.grad(_frame_cost, argnums=2)
    return by_cell_cost(0 * start, _zero_prices(grid), cell_costs, grid, mdp, actions, start)


def _solve_batch(grid: Grid, *batched_arguments: Any) -> tuple[RelativeValues, SteadyState]:
    """Find the optimal policy and its steady state for a batch of systems and prices, on a GPU.

    The arguments are those of `solve_one`, each stacked along a leading axis. Each of the two
    iterations goes on until the slowest member of the batch is done.
    """

    def solve_one(
        mdp: JointMdp,
        prices: Prices,
        guess: BetweenFrames,
        value_limits: Limits,
        drift_limits: Limits,
    ) -> tuple[RelativeValues, SteadyState]:
        solved = _relative_values(grid, mdp, prices, guess, value_limits)
        # The GPU's grid reads with gathers, whose gradient would add floats in no fixed order.
        cpu_grid = Grid.reachable(grid.shape)
        return solved, _steady_state(cpu_grid, mdp, solved.actions, drift_limits)

    return jax.vmap(solve_one)(*batched_arguments)


# The functions above, compiled once for each grid.
relative_values = Compilable(_relative_values, static_argnums=(0,))
steady_state = Compilable(_steady_state, static_argnums=(0,))
visits = CachedJit(_visits, static_argnums=(0,))
solve_batch = CachedJit(_solve_batch, static_argnums=(0,))
