"""The optimal AoI against throughput, with each policy drawn where it landed."""

import json

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.report.figures import style
from aoi_jax.report.netcdf import swept_dims, swept_keys
from aoi_jax.schema.settings import PlotOptions

_MOST_PANELS = 3


def _by_frontier(dataset: xr.Dataset) -> tuple[list[style.Pick], str]:
    """Points that share a frontier share a panel."""
    shared = [
        dim
        for dim in swept_dims(dataset)
        if all(
            dataset[name].equals(
                dataset[name]
                .isel({dim: [0] * dataset.sizes[dim]})
                .assign_coords(dataset[dim].coords)
            )
            for name in ("frontier_aoi", "frontier_throughput")
        )
    ]
    kept = [key for key in swept_keys(dataset) if dataset[key].dims[0] not in shared]
    return style.some_points(dataset.assign_attrs(swept=json.dumps(kept)), _MOST_PANELS)


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if "frontier_aoi" not in dataset:
        return None
    picks, note = _by_frontier(dataset)
    figure, grid = style.panels(1, len(picks), (4.6 if len(picks) == 1 else 3.2, 3), sharey=True)
    several = dataset.sizes["deadline_user"] > 1
    for axes, pick in zip(grid[0], picks, strict=True):
        curve = pick.data.isel({dim: 0 for dim in swept_dims(dataset) if dim in pick.data.dims})
        throughput = curve["frontier_throughput"].sum("deadline_user", min_count=1)
        axes.plot(throughput, curve["frontier_aoi"], color="black", linewidth=1, label="optimum")
        axes.axvline(
            float(throughput[-1]),
            color="black",
            linestyle=":",
            linewidth=1,
            label="edge of feasibility",
        )
        for number, policy in enumerate(style.policies(pick.data)):
            x, x_band = map(
                np.ravel,
                style.mean_and_band(policy.data["throughput"].sum("deadline_user", min_count=1)),
            )
            y, y_band = map(np.ravel, style.mean_and_band(policy.data["aoi"]))
            look = style.series(number) | {
                "linestyle": "none",
                "markerfacecolor": "none",
                "markersize": 5.5,
            }
            axes.errorbar(
                x, y, y_band, x_band, linestyle="none", color=look["color"], linewidth=0.8
            )
            axes.plot(x, y, label=policy.title, **look)
            style.mark_status(axes, x, y, policy.data["status"].to_numpy().ravel())
        axes.set(
            title=pick.title,
            xlabel=f"{'Total throughput' if several else 'Throughput'} (packets/frame)",
            yscale="log",
        )
    grid[0, 0].set_ylabel("Average AoI (slots)")
    style.plain_log_ticks(grid[0, 0].yaxis)
    return style.finish(
        figure,
        [
            "Bars: 95% confidence" * (dataset.sizes["replica"] > 1),
            "targets grow in proportion" * several,
            note,
        ],
    )
