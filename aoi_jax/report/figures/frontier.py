"""The optimal AoI against throughput, with each policy drawn where it landed."""

import json

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.constraints import by_column
from aoi_jax.report.figures import page, points, style, words
from aoi_jax.report.figures.quantities import mean_and_band
from aoi_jax.report.netcdf import swept_dims, swept_keys

_MOST_PANELS = 6


def _by_frontier(dataset: xr.Dataset) -> tuple[list[points.Selection], str]:
    """Points that share a frontier share a panel."""
    curves = (
        dataset["frontier_aoi"].variable,
        by_column(dataset)["throughput"]["frontier_usage"].variable,
    )
    same = {dim: [0] * dataset.sizes[dim] for dim in swept_dims(dataset)}
    shared = [dim for dim in same if all(own.equals(own[{dim: same[dim]}]) for own in curves)]
    kept = [key for key in swept_keys(dataset) if dataset[key].dims[0] not in shared]
    return points.some_points(dataset.assign_attrs(swept=json.dumps(kept)), _MOST_PANELS)


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if "frontier_aoi" not in dataset:
        return None
    selections, note = _by_frontier(dataset)
    several = by_column(dataset)["throughput"].sizes["constraint"] > 1
    xlabel = f"{'Total throughput' if several else 'Throughput'} (packets/frame)"
    columns, labels = (
        page.columns_for(options, len(selections)),
        (words.per_slot(dataset, xlabel), words.aoi_label(dataset)),
    )
    figure, panels = page.small_multiples(options, len(selections), columns, *labels, whole_x=False)
    figure.set_figheight(figure.get_figheight() + 0.4)
    for axes, (data, title, _) in zip(panels, selections, strict=True):
        curve = data.isel(dict.fromkeys(swept_dims(dataset), 0), missing_dims="ignore")
        throughput = by_column(curve)["throughput"]["frontier_usage"].sum("constraint", min_count=1)
        for own, label, look in style.policies(data, options):
            total = by_column(own)["throughput"]["usage"].sum("constraint", min_count=1)
            x, y = mean_and_band(total), mean_and_band(own["aoi"])
            means, bands = ([np.ravel(x[key]), np.ravel(y[key])] for key in ("mean", "band"))
            axes.errorbar(
                means[0],
                means[1],
                bands[1],
                bands[0],
                ls="none",
                color=look["color"],
                linewidth=0.6,
            )
            axes.plot(*means, label=label, **style.as_dots(look))
            style.mark_status(axes, means[0], means[1], own, look)
        axes.plot(throughput, curve["frontier_aoi"], label="optimum", **style.REFERENCES["optimum"])
        edge = "edge of feasibility"
        axes.axvline(float(throughput[-1]), label=edge, **style.REFERENCES[edge])
        axes.set(title=page.fitted(title, options.width / columns - 0.3), yscale="log")
    style.plain_log_ticks(panels[0].yaxis)
    notes = (
        words.fixed(dataset),
        words.confidence(dataset, "bars"),
        "targets grow in proportion" * several,
        note,
    )
    return page.finish(figure, options, notes)
