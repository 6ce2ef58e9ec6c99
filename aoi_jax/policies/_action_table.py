"""What any policy picks in every state, found by asking it."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int, PyTree

from aoi_jax.dp.grid import Grid
from aoi_jax.dp.labels import UNREACHABLE, labelled, reachable_cells, user_names
from aoi_jax.model.dynamics import Observation, State, observe
from aoi_jax.model.scenario import Scenario
from aoi_jax.model.system import System, as_float32
from aoi_jax.policies._interface import Policy
from aoi_jax.runtime import with_float64

MOST_CELLS = 20_000_000
_STATES_AT_ONCE = 4096


@with_float64
def tabulate(
    scenario: Scenario, system: System, prepared: Policy, backlog: Float[np.ndarray, " deadline"]
) -> xr.DataArray:
    """Picks in a run's first frame with Z held at `backlog`. Random numbers are
    held at one half."""
    shape, grid = system.shape, Grid.full(system.shape)
    (policy,), shared = type(prepared)._share([prepared], shape, 1, 0)
    narrow, reachable = as_float32(system), reachable_cells(shape)

    def see(cell: Int[Array, ""], backlog: Float[Array, " deadline"]) -> Observation:
        slots_left, *index = (
            axis.astype(jnp.int32)
            for axis in jnp.unravel_index(cell, (shape.frame_length, *grid.sizes))
        )
        axes = [grid.channel_axis(user) for user in range(shape.users)]
        good = jnp.array([True if axis is None else index[axis] == 1 for axis in axes])
        level, split = jnp.array(index[grid.channel_count :]), shape.deadline_users
        state = State(level[split:] + 1, level[:split], backlog, good[split:], good[:split])
        return observe(
            narrow, state, backlog, slots_left + 1, jnp.int32(0), jnp.full(2, 0.5, jnp.float32)
        )

    @jax.jit
    def all_picks(shared: PyTree) -> Int[Array, " cells"]:
        cells = shape.frame_length * grid.states
        batched = jax.tree.map(
            lambda leaf: (
                jnp.asarray(leaf)[None]
                if isinstance(leaf, np.ndarray | np.generic | Array)
                else leaf
            ),
            (policy, system),
        )
        start = jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[None, None],
            (see(jnp.array(cells - 1), jnp.asarray(backlog)), policy.init(narrow)),
        )
        memory, shared = batched[0]._start_frames(batched[1], *start, shared)
        memory = jax.tree.map(lambda leaf: leaf[0, 0], memory)
        traced = jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf, policy
        )

        def pick(cell: Int[Array, ""]) -> Int[Array, ""]:
            cell = jnp.where(
                jnp.asarray(reachable).ravel()[cell], cell, cells - 1
            )  # tables end there
            seen = see(cell, jnp.asarray(backlog, jnp.float32))
            return traced._pick(narrow, seen, memory, shared)[0]

        return jax.lax.map(pick, jnp.arange(cells), batch_size=_STATES_AT_ONCE)

    picks = np.asarray(all_picks(shared)).reshape(shape.frame_length, *grid.sizes)
    names = np.where(reachable, user_names(scenario, picks), UNREACHABLE)
    return labelled(scenario, grid, names).rename("pick")
