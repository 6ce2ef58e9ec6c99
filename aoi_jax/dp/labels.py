"""Arrays on the grid, as users get them: by slot of the frame, with named axes and whole queues."""

import numpy as np
import xarray as xr
from jaxtyping import Bool, Shaped

from aoi_jax.dp.grid import Grid
from aoi_jax.model.scenario import Scenario
from aoi_jax.model.system import Shape

FORMAT_VERSION = 1
IDLE, UNREACHABLE = "(idle)", "(unreachable)"  # no user can have these names


def reachable_cells(shape: Shape) -> Bool[np.ndarray, " slots *sizes"]:
    """False where a queue is shorter than the slots gone by could have made it."""
    grid = Grid.full(shape)
    gone_by = np.arange(shape.frame_length)[::-1].reshape(-1, *[1] * len(grid.sizes))
    reachable = np.ones((shape.frame_length, *grid.sizes), bool)
    for user, fewest in enumerate(shape.fewest_packets):
        reachable &= grid.along(grid.level_axis(user))[..., 0] >= fewest - gone_by
    return reachable


def on_full_grid(
    grid: Grid, cells: Shaped[np.ndarray, " slots *rest"]
) -> Shaped[np.ndarray, " slots *whole"]:
    """Index every queue by its length. The grid's axes come last. Unreachable cells get NaN."""
    rows = []
    for slots_left, row in enumerate(cells, 1):
        for user, most in enumerate(grid.shape.most_packets):
            if grid.by_slack[user]:
                index = np.clip(slots_left - np.arange(most + 1), 0, grid.queue_sizes[user] - 1)
                row = row.take(index, axis=grid.level_axis(user) - len(grid.sizes))
        rows.append(row)
    between = tuple(range(1, cells.ndim - len(grid.sizes)))
    return np.where(np.expand_dims(reachable_cells(grid.shape), between), np.stack(rows), np.nan)


def labelled(
    scenario: Scenario,
    grid: Grid,
    cells: Shaped[np.ndarray, " slots *rest"],
    **between: list[str] | np.ndarray,
) -> xr.DataArray:
    """`cells` runs over slots left, then the axes in `between`, then the full grid."""
    names, first_aoi = scenario.pick_order(), grid.shape.deadline_users
    channels = {
        f"channel.{name}": ["bad", "good"]
        for name, memory in zip(names, grid.memory, strict=True)
        if memory
    }
    queues = {
        f"queue.{name}": np.arange(most + 1)
        for name, most in zip(names, grid.shape.most_packets, strict=False)
    }
    ages = {f"age.{name}": np.arange(1, grid.shape.max_age + 1) for name in names[first_aoi:]}
    coords = {"slot": np.arange(len(cells)), **between, **channels, **queues, **ages}
    array = xr.DataArray(
        cells[::-1], coords, list(coords), attrs={"format_version": FORMAT_VERSION}
    )
    return array.transpose("slot", *ages, *queues, *channels, *between)


def user_names(
    scenario: Scenario, picks: Shaped[np.ndarray, "*cells"]
) -> Shaped[np.ndarray, "*cells"]:
    return np.array([*scenario.pick_order(), IDLE], object)[picks]
