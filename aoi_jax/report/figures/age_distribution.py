"""The distribution of age: its histogram, and beside it the tail probability P(age > x).

Each point of the sweep that is shown gets a row of these two panels.
"""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import page, points, scales, style, text, words

_MAX_POINTS = 6
_MAX_BARS_PER_INCH = 16  # a denser histogram is drawn as lines
_MIN_SIDE_BY_SIDE_INCHES = 5  # in a narrower figure, a single point's two panels are stacked
_MIN_AGES_SHOWN = 5
_MIN_TAIL_SHOWN = 1e-6  # the axes need not reach a smaller tail probability
_ROUNDING_ERROR = 1e-12  # a smaller tail probability counts as 0
_BAR_GROUP_WIDTH = 0.84  # of all policies' bars at one age, which leaves a gap before the next
_BAR_STYLE: dict[str, Any] = {"edgecolor": "white", "linewidth": 0, "error_kw": {"linewidth": 0.5}}


def _ages_shown(tails: Float[np.ndarray, "points policies ages"]) -> int:
    """How many ages it takes for every tail to become negligible, or all if that is nearly all."""
    count = max(_MIN_AGES_SHOWN, 1 + int((tails > _MIN_TAIL_SHOWN).sum(axis=-1).max()))
    all_ages = tails.shape[-1]
    return all_ages if all_ages < 1.5 * count else count


def _draw_policies(
    histogram_axes: Axes,
    tail_axes: Axes,
    policies: list[style.Series],
    ages: np.ndarray,
    shares: Float[np.ndarray, "policies ages"],
    tails: Float[np.ndarray, "policies ages"],
    as_bars: bool,
) -> None:
    """Draw each policy's histogram and tail at one point."""
    bar_width = _BAR_GROUP_WIDTH / len(policies)
    for number, policy in enumerate(policies):
        share, tail = shares[number], tails[number]
        band = policy.data["age_histogram_ci95"].mean("aoi_user").to_numpy()[: len(ages)]
        # Each policy starts its markers at another age, so that they do not hide each other.
        marker_spacing = number % 3, max(1, len(ages) // 6)
        look: dict[str, Any] = policy.look | {"markevery": marker_spacing, "markersize": 3}
        if as_bars:
            centres = ages + (number - (len(policies) - 1) / 2) * bar_width
            hatch = style.HATCHES[number % len(style.HATCHES)]
            histogram_axes.bar(
                centres, share, bar_width, yerr=band, color=look["color"], hatch=hatch, **_BAR_STYLE
            )
        else:
            style.plot_with_band(histogram_axes, ages, share, band, **look)
        positive_tail = np.where(tail > _ROUNDING_ERROR, tail, np.nan)
        tail_axes.plot(ages, positive_tail, label=policy.title, **look)


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    users_with_age = int(words.has_age(dataset).sum())
    if not users_with_age:
        return None
    selections, left_out_note = points.some_points(dataset, _MAX_POINTS)
    height = 1.2 if len(selections) < 4 else 1.05
    if len(selections) == 1 and options.width < _MIN_SIDE_BY_SIDE_INCHES:
        figure, grid = page.panels(options, [height] * 2, 1, sharex=True, sharey="none")
    else:
        figure, grid = page.panels(
            options, [height] * len(selections), 2, sharex=True, sharey="col"
        )
    panel_width = options.width / grid.shape[1]

    histograms = (point.data["age_histogram"].mean("aoi_user").fillna(0) for point in selections)
    shares = np.stack([histogram.transpose("policy", "age").to_numpy() for histogram in histograms])
    tails = shares[..., ::-1].cumsum(axis=-1)[..., ::-1] - shares
    count = _ages_shown(tails)
    ages = dataset["age"].to_numpy()[:count]
    as_bars = len(ages) * dataset.sizes["policy"] <= _MAX_BARS_PER_INCH * panel_width
    lowest_tail = max(tails[tails > _ROUNDING_ERROR].min(initial=0.1) / 2, _MIN_TAIL_SHOWN)

    for number, (histogram_axes, tail_axes) in enumerate(grid.reshape(-1, 2)):
        point = selections[number]
        _draw_policies(
            histogram_axes,
            tail_axes,
            style.policies(point.data, options),
            ages,
            shares[number, :, :count],
            tails[number, :, :count],
            as_bars,
        )
        age_cap = float(point.data["age_cap"])
        tail_label = scales.LOG.label("P(age$>x$)")
        for axes, label in ((histogram_axes, "Share of slots"), (tail_axes, tail_label)):
            if age_cap <= ages[-1]:
                axes.axvline(age_cap, label="age cap", **style.REFERENCE_LINES["age cap"])
            page.set_ylabel(axes, label, height)
            page.integer_ticks(axes.xaxis)
        title = text.wrapped(point.title_with_status(), panel_width - 0.2)
        histogram_axes.set_title(title, y=1, parse_math=True)
        tail_axes.set(yscale="log", ylim=(lowest_tail, 1.5))
        scales.plain_log_ticks(tail_axes.yaxis, decades_only=True)
    for axes in grid[-1]:
        page.set_xlabel(axes, "Age $x$ (slots)", panel_width)
    notes = [
        words.fixed_parameters(dataset),
        "mean over AoI users" if users_with_age > 1 else "",
        words.confidence_note(dataset, "intervals"),
        left_out_note,
    ]
    return page.finish(figure, options, notes)
