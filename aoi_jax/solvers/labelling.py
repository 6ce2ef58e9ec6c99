"""Arrays on the grid, as users get them: by slot of the frame, with named axes and whole queues."""

import numpy as np
import xarray as xr
from jaxtyping import Bool, Shaped

from aoi_jax.config.schema.scenario import Scenario
from aoi_jax.model.shape import Shape
from aoi_jax.solvers.grid import Grid

FORMAT_VERSION = 1
IDLE, UNREACHABLE = "(idle)", "(unreachable)"  # no user can have these names


def reachable_cells(shape: Shape) -> Bool[np.ndarray, " slots *sizes"]:
    """False where a queue is shorter than the slots gone by could have made it."""
    grid = Grid.full(shape)
    gone_by = np.arange(shape.frame_length)[::-1].reshape(-1, *[1] * len(grid.sizes))
    reachable = np.ones((shape.frame_length, *grid.sizes), bool)
    for _, own in grid.layout:
        if own.axis.fewest is not None:
            reachable &= own.indices()[..., 0] >= own.axis.fewest - gone_by
    return reachable


def on_full_grid(
    grid: Grid, cells: Shaped[np.ndarray, " slots *rest"]
) -> Shaped[np.ndarray, " slots *whole"]:
    """Index every queue by its length. The grid's axes come last. Unreachable cells get NaN."""
    rows = []
    for slots_left, row in enumerate(cells, 1):
        for _, own in grid.layout:
            if own.by_spare_slots:
                spare_slots = slots_left - np.arange(own.axis.last + 1)
                row = row.take(spare_slots, own.position + 1, mode="clip")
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
    names, axes = scenario.user_order(), {}
    for user, ((name, first, last, _), *_) in grid.layout:
        two_states = name == "channel" and last == 1
        axes[f"{name}.{names[user]}"] = ["bad", "good"] if two_states else range(first, last + 1)
    coords = {"slot": np.arange(len(cells)), **between, **axes}
    array = xr.DataArray(cells[::-1], coords, [*coords], attrs={"format_version": FORMAT_VERSION})
    order = sorted(axes, key=lambda dim: dim.startswith("channel.") - dim.startswith("age."))
    return array.transpose("slot", *order, *between)


def set_names(scenario: Scenario, members: Bool[np.ndarray, "sets users"]) -> list[str]:
    """Such as `sensor`, or `video+sensor`."""
    names = np.array(scenario.user_order())
    return ["+".join(names[own]) or IDLE for own in members]
