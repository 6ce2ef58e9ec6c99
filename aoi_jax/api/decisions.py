"""What is decided in each state: by the frame's DP, or by any policy."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from aoi_jax.api.arguments import (
    Numbers,
    backlogs_by_axis,
    chosen_v,
    one_policy,
    one_system,
    ready,
    require_room,
)
from aoi_jax.compiler.runtime import default_options, with_float64
from aoi_jax.model.action_space import action_matrix
from aoi_jax.policies.base.action_table import check_size, tabulate
from aoi_jax.solvers.bellman import Prices
from aoi_jax.solvers.frame.induction import solve_frames
from aoi_jax.solvers.grid import Grid
from aoi_jax.solvers.labelling import labelled, set_names
from aoi_jax.sweep.loading import ConfigLike, read_sweep


@with_float64
def solve_frame(
    config: ConfigLike,
    *,
    Z: Numbers | Mapping[str, Numbers] | None = None,
    V: Numbers | None = None,
) -> xr.Dataset:
    """Solve one frame's DP, for the least `E[sum_t V sum_i w_i A_i(t+1) - sum_j Z_j d_j(t)]`.

    Args:
        config: One system. It may sweep V, and nothing else of the model.
        Z: The virtual queue, or several of them by user. Each list of values adds an axis.
        V: The weight of AoI. A list adds an axis. By default, the config's.

    Returns:
        `value`, the cost to go, and `pick`, a user's name, by slot and state.

    Raises:
        InputError: If `Z` or `V` is missing or negative, or the system is too large.

    >>> frame = solve_frame("fig2", V=5, Z=33)
    >>> start = frame["value"].sel({"slot": 0, "age.sensor": 1, "queue.video": 15})
    >>> round(float(start.sel({"channel.sensor": "good", "channel.video": "good"})), 4)
    -163.659
    """
    scenario, system = one_system(sweep := read_sweep(config))
    prices = {"V": chosen_v(sweep, system, V, 1), **backlogs_by_axis(scenario, system, Z, 1)}
    axes = {name: np.atleast_1d(values) for name, values in prices.items()}
    grid, sizes = Grid.full(system.shape), tuple(map(len, axes.values()))
    each = 26 * grid.cells + grid.states * (8 * grid.action_count + 24)
    require_room(sweep, grid, math.prod(sizes) * each)
    batch = np.stack(np.meshgrid(*axes.values(), indexing="ij")).reshape(len(axes), -1)
    solved = solve_frames(grid, system, Prices(batch[0], batch[1:]), np.zeros(()), True)
    by_slot = (np.moveaxis(np.asarray(own), -1, 1) for own in solved)
    values, picks = (own.reshape(-1, *sizes, *grid.sizes) for own in by_slot)
    names = np.array(set_names(scenario, action_matrix(system.shape)), object)
    arrays = {"value": values, "pick": names[picks]}
    frame = xr.Dataset({key: labelled(scenario, grid, own, **axes) for key, own in arrays.items()})
    return frame.squeeze([name for name, values in prices.items() if not values.ndim])


@default_options()
def action_table(
    config: ConfigLike,
    policy: Any = "pfdpp",
    *,
    Z: float | Mapping[str, float] | None = None,
    V: float | None = None,
) -> xr.DataArray:
    """Ask a policy for its pick in every slot and state.

    Args:
        config: One system. It may sweep V, and nothing else of the model.
        policy: Anything that `policies` can hold. A randomized one shows its median pick.
        Z: Where the virtual queue is held, or several of them by user.
        V: The weight of AoI. By default, the config's.

    Returns:
        A user's name, "(idle)" or "(unreachable)", by slot and state.

    Raises:
        InputError: If `Z` or `V` is missing or negative, or the table would be too large.

    >>> table = action_table("fig2", "psdpp", V=1, Z=4.5)
    >>> start = {"slot": 0, "queue.video": 15, "channel.sensor": "good", "channel.video": "good"}
    >>> table.sel(start).sel({"age.sensor": [4, 5]}).values.tolist()
    ['video', 'sensor']
    """
    sweep, scenario, system = one_policy(config, policy, V)
    with sweep.origin.blamed():
        check_size(system.shape, "users")
    backlogs = backlogs_by_axis(scenario, system, Z, 0)
    scheduler = ready(sweep, system).scheduler(system)
    table = tabulate(scenario, system, scheduler, np.array([*backlogs.values()]))
    return table.assign_coords({"V": system.V, **backlogs})
