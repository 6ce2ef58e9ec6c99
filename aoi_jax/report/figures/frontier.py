"""The optimal AoI against throughput, with a dot for the AoI and throughput of each policy."""

import json

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.constraints import by_column, throughput_in_proportion
from aoi_jax.report.figures import page, points, scales, style, words
from aoi_jax.report.figures.quantities import mean_and_band
from aoi_jax.report.figures.text import literal
from aoi_jax.report.netcdf import objective_name, swept_dims, swept_keys

_MAX_PANELS = 6


def _is_constant_along(variable: xr.Variable, dim: str) -> bool:
    return variable.equals(variable[{dim: [0] * variable.sizes[dim]}])


def _by_frontier(dataset: xr.Dataset) -> tuple[list[points.Selection], str]:
    """Like `points.some_points`, but points that have the same frontier share a selection."""
    aoi = dataset[f"frontier_{objective_name(dataset)}"].variable
    throughput = by_column(dataset)["throughput"]["frontier_usage"].variable
    shared_dims = [
        dim
        for dim in swept_dims(dataset)
        if _is_constant_along(aoi, dim) and _is_constant_along(throughput, dim)
    ]
    panel_keys = [key for key in swept_keys(dataset) if dataset[key].dims[0] not in shared_dims]
    return points.some_points(dataset.assign_attrs(swept=json.dumps(panel_keys)), _MAX_PANELS)


def _targets(dataset: xr.Dataset) -> xr.DataArray:
    """Each user's target along the frontier."""
    return by_column(dataset)["throughput"]["frontier_usage"]


def _throughput_label(dataset: xr.Dataset) -> tuple[str, str]:
    """The name of the x axis, and a note on what it counts."""
    edge = _targets(dataset).isel(frontier=-1)
    grows = (edge > 0).any([dim for dim in edge.dims if dim != "constraint"])
    users = [str(label).partition(".")[2] for label in edge["constraint"].values[grows.values]]
    if len(users) > 1:
        note = "targets grow in proportion, and dots count only throughput in that proportion"
        return "Total throughput", note
    leaves_some_out = len(users) == 1 and len(grows) > 1
    return "Throughput", f"throughput of {literal(users[0])} alone" if leaves_some_out else ""


def _draw_policy(axes: Axes, policy: style.Series) -> None:
    """Draw a dot for each of a policy's points, with error bars in both directions."""
    throughput = mean_and_band(throughput_in_proportion(policy.data))
    aoi = mean_and_band(policy.data[objective_name(policy.data)])
    x, y = np.ravel(throughput["mean"]), np.ravel(aoi["mean"])
    style.error_bars(axes, x, y, np.ravel(throughput["band"]), np.ravel(aoi["band"]), policy.look)
    axes.plot(x, y, label=policy.title, **style.as_dots(policy.look))
    style.mark_status(axes, x, y, policy.data, policy.look)


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    frontier = f"frontier_{objective_name(dataset)}"
    if frontier not in dataset:
        return None
    selections, left_out_note = _by_frontier(dataset)
    name, throughput_note = _throughput_label(dataset)
    xlabel = words.per_slot(dataset, f"{name} (packets/frame)")
    # Energy and drops can start from 0, and the cost of a user model can be below it.
    is_positive = frontier == "frontier_aoi" and dataset[frontier].min() > 0
    scale = scales.LOG if is_positive else scales.Scale()
    columns = page.columns_for(options, len(selections))
    figure, panels = page.small_multiples(
        options, len(selections), columns, xlabel, scale.label(words.objective_label(dataset))
    )
    figure.set_figheight(figure.get_figheight() + 0.4)
    for axes, selection in zip(panels, selections, strict=True):
        for policy in style.policies(selection.data, options):
            _draw_policy(axes, policy)
        # All points of a selection have the same frontier, so the first stands for them.
        point = selection.data.isel(dict.fromkeys(swept_dims(dataset), 0), missing_dims="ignore")
        throughput = _targets(point).sum("constraint", min_count=1)
        axes.plot(throughput, point[frontier], label="optimum", **style.REFERENCE_LINES["optimum"])
        edge = "edge of feasibility"
        axes.axvline(float(throughput[-1]), label=edge, **style.REFERENCE_LINES[edge])
        page.set_title(axes, selection.title, options.width / columns)
    scale.apply(panels[0], "y")
    notes = [
        words.fixed_parameters(dataset),
        words.confidence_note(dataset, "bars"),
        throughput_note,
        left_out_note,
    ]
    return page.finish(figure, options, notes)
