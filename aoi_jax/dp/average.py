"""Long-run averages over frames: relative value iteration, and the steady state of a policy.

Arrays "between frames" have the grid's `start_sizes` and a batch axis of length 1. Discount is 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Int8, PyTree, Shaped

from aoi_jax.dp.backup import Prices, backup, idle_value_and_savings
from aoi_jax.dp.grid import Grid
from aoi_jax.model.system import AnyArray, System
from aoi_jax.runtime import kernel

_PLAIN_STEPS = 16  # most chains settle by then; half steps after that make periodic ones settle too
_MOST_STEPS = 200_000
_MOST_CELL_STEPS = 2e10


class Steady(NamedTuple):
    """What a policy yields per frame from `start`, which one frame changes by at most `drift`."""

    start: Float[AnyArray, "*between 1"]
    age_cost: Float[AnyArray, ""]
    throughput: Float[AnyArray, " deadline"]
    drift: Float[AnyArray, ""]


def _at_frame_start(
    grid: Grid, system: System, values: Float[Array, "*sizes 1"], length: Int[AnyArray, ""]
) -> Float[Array, "*between 1"]:
    """Average over the packets that a frame of this length can start with."""
    for user, size in enumerate(grid.queue_sizes):
        axis = grid.level_axis(user)
        index = grid.queue_index(user, np.arange(system.packet_law.shape[1]), length)
        law = jnp.where(index == np.arange(size)[:, None], system.packet_law[user], 0).sum(axis=1)
        values = (values * law.reshape(grid.along(axis).shape)).sum(axis=axis, keepdims=True)
    return values


def _through_frame(
    grid: Grid,
    system: System,
    one_slot: Callable[..., tuple[Array, Any]],
    terminal: Array,
    by_slot: PyTree,
) -> tuple[Float[Array, "*between 1"], PyTree]:
    """Back `terminal` up through a frame, averaging over the frame's length and packets."""
    shape = grid.shape

    def step(
        carry: tuple[Array, Array], slot: tuple[Array, PyTree]
    ) -> tuple[tuple[Array, Array], PyTree]:
        (later, total), (slots_left, given) = carry, slot
        values, kept = one_slot(later, slots_left, given)
        if shape.random_length:
            total += system.length_law[slots_left] * _at_frame_start(
                grid, system, values, slots_left
            )
        return (values, total), kept

    start = jnp.broadcast_to(terminal, (*grid.sizes, 1)), jnp.zeros_like(terminal)
    (first, total), kept = lax.scan(step, start, (jnp.arange(1, shape.frame_length + 1), by_slot))
    return (
        total if shape.random_length else _at_frame_start(grid, system, first, shape.frame_length)
    ), kept


def _best_frame(
    grid: Grid, system: System, prices: Prices, terminal: Float[Array, "*between 1"]
) -> tuple[Float[Array, "*between 1"], Int8[Array, "slots *sizes 1"]]:
    def one_slot(later: Array, slots_left: Array, _: None) -> tuple[Array, Array]:
        return backup(grid, system, prices, later, slots_left, jnp.zeros(1))

    return _through_frame(grid, system, one_slot, terminal, None)


def _step_size(step: Int[Array, ""]) -> Float[Array, ""]:
    return jnp.where(step < _PLAIN_STEPS, 1.0, 0.5)


def _step_limit(grid: Grid) -> int:
    return int(
        np.clip(_MOST_CELL_STEPS / (grid.states * grid.shape.frame_length), 200, _MOST_STEPS)
    )


def _relative_values(
    grid: Grid,
    system: System,
    prices: Prices,
    guess: Float[Array, "*between 1"],
    tolerance: Float[Array, ""],
) -> tuple[Float[Array, "*between 1"], Float[Array, ""], Int8[Array, "slots *sizes 1"]]:
    """Relative values, a lower bound on any policy's cost per frame, and the greedy picks.

    No policy moves the channels, so they are stationary at every frame's start, and the usual
    bounds hold for each channel state apart. That covers periodic and frozen channels as well.
    """
    channel_states = 2**grid.channel_count
    law = grid.channel_law(system).reshape(channel_states)

    def improve(loop: Any) -> Any:
        step, _, values, _, _ = loop
        change = (_best_frame(grid, system, prices, values)[0] - values).reshape(channel_states, -1)
        moved = values.reshape(change.shape) + _step_size(step) * change
        lower, upper = (law * change.min(axis=1)).sum(), (law * change.max(axis=1)).sum()
        return step + 1, values, (moved - moved[:, :1]).reshape(values.shape), lower, upper - lower

    start = jnp.array(0), guess, guess, jnp.array(0.0), jnp.array(jnp.inf)
    _, values, _, lower, _ = lax.while_loop(
        lambda loop: (loop[-1] > tolerance) & (loop[0] < _step_limit(grid)), improve, start
    )
    return values, lower, _best_frame(grid, system, prices, values)[1]


def _expected_cost(
    terminal: Float[Array, "*between 1"],
    prices: Prices,
    extra: Float[Array, "slots *sizes 1"] | None,
    grid: Grid,
    system: System,
    policy: Shaped[Array, "..."],
    start: Float[Array, "*between 1"],
) -> Float[Array, ""]:
    """A frame's cost under picks (slots, *sizes, 1) or their probabilities
    (slots, users, *sizes, 1).

    It is linear, so its gradients are the forward pass: in `terminal` the next frame's start, in
    the prices the ages and deliveries, and in an `extra` cost of each cell its visits.
    """

    @jax.checkpoint
    def one_slot(later: Array, _: Array, given: tuple[Array, Array | None]) -> tuple[Array, None]:
        choice, extra = given
        values, savings = idle_value_and_savings(grid, system, prices, later)
        for user, saving in enumerate(savings):
            values -= saving * (choice == user if choice.dtype == jnp.int8 else choice[user])
        return values if extra is None else values + extra, None

    return (start * _through_frame(grid, system, one_slot, terminal, (policy, extra))[0]).sum()


def _no_prices(grid: Grid) -> Prices:
    return Prices(jnp.zeros(1), jnp.zeros((grid.shape.deadline_users, 1)))


def _steady_state(
    grid: Grid, system: System, policy: Shaped[Array, "..."], tolerance: Float[Array, ""]
) -> Steady:
    """Run a policy's distribution forward from the start of a run until it stops changing."""

    def advance(loop: tuple[Array, Array, Steady]) -> tuple[Array, Array, Steady]:
        step, start, _ = loop
        after, by_price = jax.grad(_expected_cost, (0, 1))(
            0 * start, _no_prices(grid), None, grid, system, policy, start
        )
        steady = Steady(start, by_price.V[0], -by_price.Z[:, 0], jnp.abs(after - start).sum() / 2)
        return step + 1, start + _step_size(step) * (after - start), steady

    first = grid.channel_law(system) * jnp.ones((*grid.start_sizes, 1))
    for user in range(grid.shape.deadline_users, grid.shape.users):
        first *= grid.along(grid.level_axis(user)) == 0
    unknown = Steady(
        first, jnp.array(0.0), jnp.zeros(grid.shape.deadline_users), jnp.array(jnp.inf)
    )
    return lax.while_loop(
        lambda loop: (loop[2].drift > tolerance) & (loop[0] < _step_limit(grid)),
        advance,
        (jnp.array(0), first, unknown),
    )[2]


def _visits(
    grid: Grid,
    system: System,
    picks: Int8[Array, "slots *sizes 1"],
    start: Float[Array, "*between 1"],
) -> Float[Array, "slots *sizes 1"]:
    """How often a frame passes through each cell."""
    return jax.grad(_expected_cost, 2)(
        0 * start, _no_prices(grid), jnp.zeros(picks.shape), grid, system, picks, start
    )


relative_values = kernel(_relative_values, static_argnums=0)
steady_state = kernel(_steady_state, static_argnums=0)
visits = kernel(_visits, static_argnums=0)
