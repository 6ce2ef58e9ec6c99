"""Backward dynamic programming over one frame: the paper's Algorithm 2."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Int8

from aoi_jax.compiler.runtime import tuned_jit
from aoi_jax.model.system import System
from aoi_jax.solvers.bellman import Prices, backup, tie_margin
from aoi_jax.solvers.grid import Grid

UNROLLED_ON_A_GPU = 10  # each trip of a loop costs several launches of its own


def backward_induction(
    grid: Grid,
    system: System,
    prices: Prices,
    terminal: Float[Array, "..."],
    keep_values: bool = False,
) -> tuple[Float[Array, "..."], Int8[Array, "slots *sizes batch"]]:
    """Values and picks with 1, 2, ... slots left; only the last values unless `keep_values`."""
    margin = tie_margin(system, prices)

    def one_slot(later: Array, slots_left: Int[Array, ""]) -> tuple[Array, Any]:
        values, picks = backup(grid, system, prices, later, slots_left, margin)
        return values, (values if keep_values else None, picks)

    last = jnp.broadcast_to(terminal, (*grid.sizes, len(prices.V))).astype(prices.V.dtype)
    slots = jnp.arange(1, grid.shape.frame_length + 1)
    unroll = UNROLLED_ON_A_GPU if grid.on_gpu else 1
    first, (values, picks) = lax.scan(one_slot, last, slots, unroll=unroll)
    return first if values is None else values, picks


solve_frames = tuned_jit(backward_induction, one_core=True, static_argnums=(0, 4))
