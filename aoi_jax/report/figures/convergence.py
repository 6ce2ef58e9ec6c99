"""How throughput settles on its target, and the virtual queue that drives it there."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.constraints import by_column, words_for, worst_of
from aoi_jax.report.figures import page, points, style, words

_MOST_POINTS = 9


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    """A pair of panels for each policy. With one point, the policies share a pair."""
    column, whole = next(iter(by_column(dataset).items()), ("", dataset))
    if "running_usage" not in whole:
        return None
    what, per, limit = words_for(column)
    policies, together = style.policies(dataset, options), not points.long_axes(dataset)
    pairs = 1 if together else len(policies)
    columns = page.columns_for(options, pairs)
    heights = [1.35 if pairs == 1 else 1.1, 0.95] * -(-pairs // columns)
    figure, grid = page.panels(options, heights, columns, sharex=True, sharey="row")
    by_pair = grid.reshape(-1, 2, columns).swapaxes(1, 2).reshape(-1, 2)
    several, note = whole.sizes["constraint"] > 1, ""
    for position, policy in enumerate(policies):
        top, bottom = by_pair[0 if together else position]
        selections, note = points.some_points(policy.data, _MOST_POINTS)
        for number, (chosen, title, _) in enumerate(selections):
            data = by_column(chosen)[column]
            data = data.isel(constraint=worst_of(column, data))
            time, target = chosen["time"].to_numpy(), float(data["bound"])
            unit, last = (
                target if several and target > 0 else 1,
                np.flatnonzero(~np.isnan(time))[-1],
            )
            look = policy.look if together else style.in_order(number, len(selections))
            line = look | {"markevery": (2 * (position if together else number), 18), "ms": 3}
            for axes, name, scale in (
                (top, "running_usage", unit),
                (bottom, "usage_backlog_trace", 1),
            ):
                mean, band = (data[own].to_numpy() / scale for own in (name, f"{name}_ci95"))
                style.banded(
                    axes, time, mean, band, label=policy.title if together else title, **line
                )
                style.mark_status(axes, time[last], mean[last], chosen, look)
            top.axhline(target / unit, label=limit, **style.REFERENCES[limit])
        top.set(
            title=page.fitted(title if together else policy.title, options.width / columns - 0.3),
            xscale="log",
        )
    for position, (top, bottom) in enumerate(by_pair):
        if position >= pairs:
            top.remove(), bottom.remove()
            continue
        bottom.set_yscale("symlog", linthresh=1)
        bottom.set_ylim(0, 2 * np.fmax(float(whole["usage_backlog_trace"].max()), 1))
        bottom.xaxis.set(
            major_locator=LogLocator(numticks=int(2.2 * options.width / columns)),
            minor_locator=NullLocator(),
        )
        for axis in (bottom.xaxis, bottom.yaxis):
            axis.set_major_formatter(lambda value, _: style.short_number(value))
        if position + columns >= pairs:
            bottom.set_xlabel("Time (slots)")
            bottom.tick_params(labelbottom=True)
        if position % columns == 0:
            top.set_ylabel(
                words.per_slot(
                    dataset, f"{what} so far\n" + (f"/ {limit}" if several else f"({per})")
                )
            )
            bottom.set_ylabel("Virtual queue Z")
    notes = (
        words.fixed(dataset),
        words.confidence(dataset, "bands"),
        "each run's worst user" * several,
        note,
    )
    return page.finish(figure, options, notes)
