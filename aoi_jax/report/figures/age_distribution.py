"""The share of slots at each age, and beside it the share above each age: a row for each point."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import page, points, style, words

_MOST_POINTS = 6
_BARS_AN_INCH = 16
_BARS: dict[str, Any] = {"edgecolor": "white", "linewidth": 0, "error_kw": {"linewidth": 0.5}}


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if not dataset.sizes["aoi_user"]:
        return None
    selections, note = points.some_points(dataset, _MOST_POINTS)
    stacked = len(selections) == 1 and options.width < 5
    figure, grid = page.panels(
        options,
        [1.2 if len(selections) < 4 else 1.05] * (2 if stacked else len(selections)),
        2 - stacked,
        sharex=True,
        sharey="none" if stacked else "col",
    )
    means = (own.data["age_histogram"].mean("aoi_user").fillna(0) for own in selections)
    pooled = np.stack([mean.transpose("policy", "age").to_numpy() for mean in means])
    above = pooled[..., ::-1].cumsum(axis=-1)[..., ::-1] - pooled
    oldest = max(5, 1 + int((above > 1e-6).sum(axis=-1).max()))
    oldest = dataset.sizes["age"] if dataset.sizes["age"] < 1.5 * oldest else oldest
    ages, room = dataset["age"].to_numpy()[:oldest], options.width / (2 - stacked)
    as_bars = len(ages) * dataset.sizes["policy"] <= _BARS_AN_INCH * room
    for (left, right), selection, shares, tails in zip(
        grid.reshape(-1, 2), selections, pooled, above, strict=True
    ):
        policies = style.policies(selection.data, options)
        for number, (own, title, look) in enumerate(policies):
            band = own["age_histogram_ci95"].mean("aoi_user").to_numpy()[:oldest]
            share, tail, width = (
                shares[number, :oldest],
                tails[number, :oldest],
                0.84 / len(policies),
            )
            look = look | {"markevery": (number % 3, max(1, len(ages) // 6)), "markersize": 3}
            if as_bars:
                centres = ages + (number - (len(policies) - 1) / 2) * width
                hatch = style.HATCHES[number % len(style.HATCHES)]
                left.bar(
                    centres, share, width, yerr=band, color=look["color"], hatch=hatch, **_BARS
                )
            else:
                style.banded(left, ages, share, band, **look)
            right.plot(ages, np.where(tail > 1e-12, tail, np.nan), label=title, **look)
        for axes, label in ((left, "Share of slots"), (right, "P(age > x)")):
            if (cap := float(selection.data["age_cap"])) <= oldest:
                axes.axvline(cap, label="age cap", **style.REFERENCES["age cap"])
            axes.set_ylabel(label)
            page.whole_ticks(axes.xaxis)
        left.set_title(page.fitted(selection.with_status(), room - 0.2), y=1)
        right.set(yscale="log", ylim=(max(above[above > 1e-12].min(initial=0.1) / 2, 1e-6), 1.5))
        style.plain_log_ticks(right.yaxis, decades_only=True)
    for axes in grid[-1]:
        axes.set_xlabel("Age x (slots)")
    several = "mean over AoI users" * (dataset.sizes["aoi_user"] > 1)
    return page.finish(
        figure,
        options,
        [words.fixed(dataset), several, words.confidence(dataset, "intervals"), note],
    )
