"""What is decided in each state: by the frame's DP, or by any policy."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from aoi_jax.api.arguments import Numbers, backlogs_by_axis, chosen_v, one_system, require_room
from aoi_jax.dp import labels
from aoi_jax.dp.backup import Prices
from aoi_jax.dp.frame import solve_frames
from aoi_jax.dp.grid import Grid
from aoi_jax.model.system import with_values
from aoi_jax.policies._action_table import MOST_CELLS, tabulate
from aoi_jax.runtime import with_float64
from aoi_jax.sweep.config import ConfigLike, load_config
from aoi_jax.units import format_count


@with_float64
def solve_frame(
    config: ConfigLike,
    *,
    Z: Numbers | Mapping[str, Numbers] | None = None,
    V: Numbers | None = None,
) -> xr.Dataset:
    """Backward DP over one frame: the least `E[sum_t V sum_i w_i A_i(t+1) - sum_j Z_j d_j(t)]`.

    Returns `value` and `pick` (a user's name) by slot and state. Each list among `V` and `Z` adds
    an axis, and all are solved in one batch. With several deadline users, `Z` maps their names to
    values.

    >>> frame = solve_frame("fig2", V=5, Z=33)
    >>> start = frame["value"].sel({"slot": 0, "age.sensor": 1, "queue.video": 15})
    >>> round(float(start.sel({"channel.sensor": "good", "channel.video": "good"})), 4)
    -163.659
    """
    config = load_config(config)
    scenario, system = one_system(config)
    grid, prices = (
        Grid.full(system.shape),
        {"V": chosen_v(config, V, 1), **backlogs_by_axis(scenario, Z, 1)},
    )
    axes = {name: np.atleast_1d(values) for name, values in prices.items()}
    sizes = tuple(map(len, axes.values()))
    require_room(
        config,
        grid,
        math.prod(sizes) * grid.states * (26 * grid.shape.frame_length + 8 * grid.shape.users + 24),
    )
    batch = np.stack(np.meshgrid(*axes.values(), indexing="ij")).reshape(len(axes), -1)
    solved = solve_frames(grid, system, Prices(batch[0], batch[1:]), np.zeros(()), True)
    values, picks = (
        np.moveaxis(np.asarray(array), -1, 1).reshape(-1, *sizes, *grid.sizes) for array in solved
    )
    arrays = {"value": values, "pick": labels.user_names(scenario, picks)}
    frame = xr.Dataset(
        {name: labels.labelled(scenario, grid, array, **axes) for name, array in arrays.items()}
    )
    return frame.squeeze([name for name, values in prices.items() if not values.ndim])


def action_table(
    config: ConfigLike,
    policy: Any = "pfdpp",
    *,
    Z: float | Mapping[str, float] | None = None,
    V: float | None = None,
) -> xr.DataArray:
    """The name of the user that a policy picks, by slot and state, with the
    virtual queues held at `Z`.

    `policy` is anything that `policies` can hold. A randomized one shows its median pick.
    """
    config = load_config(config, {"policies": [policy]})
    scenario, system = one_system(config)
    policy, grid = config._entrants[0].policy, Grid.full(system.shape)
    if (cells := grid.states * system.shape.frame_length) > MOST_CELLS:
        raise config._source.error(
            ("users",),
            f"the table would have {format_count(cells)} entries, and the limit is {MOST_CELLS:,}."
            " Make the system smaller.",
        )
    if policy._uses_v or V is not None:
        system = with_values(system, V=chosen_v(config, V, 0))
    backlogs = backlogs_by_axis(scenario, Z, 0)
    if (training := policy._training(system, scenario.seed)) is not None:
        policy, _ = training.finish(training.run(lambda share: None))
    table = tabulate(scenario, system, policy.prepare(system), np.array(list(backlogs.values())))
    return table.assign_coords({"V": system.V, **backlogs})
