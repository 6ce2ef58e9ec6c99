"""What any policy picks in every state, found by asking it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, Int, PyTree

from aoi_jax.compiler.runtime import with_float64
from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.config.schema.values import BadKey
from aoi_jax.config.units import format_count
from aoi_jax.model.observation import Observation, observe
from aoi_jax.model.shape import Shape
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies.base.scheduler import POINTS, REPLICAS, Scheduler
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.labelling import UNREACHABLE, labelled, reachable_cells, set_names

_MOST_CELLS = 20_000_000
_STATES_AT_ONCE = 4096


def check_size(shape: Shape, key: str) -> None:
    if (cells := Grid.full(shape).cells) > _MOST_CELLS:
        size = f"{format_count(cells)} entries, and the limit is {_MOST_CELLS:,}"
        raise BadKey(key, f"an action table would have {size}. Make the system smaller.")


@with_float64
def tabulate(
    scenario: Scenario,
    system: System,
    scheduler: Scheduler,
    backlogs: Float[np.ndarray, " constraints"],
) -> xr.DataArray:
    """Picks in a run's first frame, with Z held at `backlogs` and random numbers at one half."""
    shape, grid = system.shape, Grid.full(system.shape)
    (scheduler,), shared = scheduler.share([scheduler], shape, 1, 0)
    narrow, reachable = as_float32(system), reachable_cells(shape)
    arrays, static = eqx.partition(scheduler, eqx.is_array)

    def see(cell: Int[Array, ""], dtype: type) -> Observation:
        indices = [own.astype(jnp.int32) for own in jnp.unravel_index(cell, reachable.shape)]
        clock = indices[0] + 1, jnp.int32(0), jnp.full(2, 0.5, jnp.float32)
        variables, nobody = grid.variables_at(system, indices), jnp.zeros(shape.users, bool)
        return observe(narrow, variables, jnp.asarray(backlogs, dtype), *clock).after(
            nobody, nobody
        )

    def all_picks(arrays: PyTree, shared: PyTree) -> Bool[Array, "cells users"]:
        traced, exact = eqx.combine(arrays, static), jax.tree.map(jnp.asarray, system)
        first_seen = see(jnp.array(grid.cells - 1), jnp.float64)
        first_memory = jax.tree.map(jnp.asarray, scheduler.init(narrow))
        memory, shared = traced.start_frame(exact, first_seen, first_memory, shared)

        def pick(cell: Int[Array, ""]) -> Bool[Array, " users"]:
            # A scheduler's tables may lack the unreachable cells.
            cell = jnp.where(jnp.asarray(reachable).ravel()[cell], cell, grid.cells - 1)
            return traced.decide(narrow, see(cell, jnp.float32), memory, shared)[0]

        # In a batch, JAX would compile a copy of a `debug.print` for each state.
        prints = bool(jax.make_jaxpr(pick)(jnp.array(0)).effects)
        batch_size = None if prints else _STATES_AT_ONCE
        return jax.lax.map(pick, jnp.arange(grid.cells), batch_size=batch_size)

    as_a_batch = all_picks
    for axis in (REPLICAS, POINTS):  # a scheduler may look at the rest of its batch
        as_a_batch = jax.vmap(as_a_batch, None, axis_size=1, axis_name=axis)
    picks = np.asarray(jax.jit(as_a_batch)(arrays, shared))[0, 0]
    as_bits = picks @ (1 << np.arange(shape.users))
    sets, which = np.unique(as_bits, return_inverse=True)
    names = np.array(set_names(scenario, sets[:, None] >> np.arange(shape.users) & 1 > 0), object)
    names = np.where(reachable, names[which].reshape(reachable.shape), UNREACHABLE)
    return labelled(scenario, grid, names).rename("pick")
