"""The share of slots spent at each age: a panel for each point."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.report.figures import style
from aoi_jax.schema.settings import PlotOptions

_MOST_POINTS = 6
_MOST_BARS = 60
_BARS: dict[str, Any] = {"edgecolor": "white", "linewidth": 0, "error_kw": {"linewidth": 0.8}}


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if not dataset.sizes["aoi_user"]:
        return None
    selections, note = style.some_points(dataset, _MOST_POINTS)
    columns = 2 if len(selections) == 4 else min(len(selections), 3)
    labels = "Age (slots)", "Share of slots"
    figure, panels = style.small_multiples(len(selections), columns, (2.9, 2.1), *labels)
    means = (selection.data["age_histogram"].mean("aoi_user").fillna(0) for selection in selections)
    pooled = [mean.transpose("policy", "age").to_numpy() for mean in means]
    oldest = max(5, int((np.stack(pooled)[..., ::-1].cumsum(axis=-1) > 1e-4).sum(axis=-1).max()))
    ages, several = dataset["age"].to_numpy()[:oldest], dataset.sizes["aoi_user"] > 1
    as_bars = len(ages) * dataset.sizes["policy"] <= _MOST_BARS
    for axes, selection, shares in zip(panels, selections, pooled, strict=True):
        policies = style.policies(selection.data)
        for number, (policy, share) in enumerate(zip(policies, shares[:, :oldest], strict=True)):
            band = policy.data["age_histogram_ci95"].mean("aoi_user").to_numpy()[:oldest]
            look, width = style.series(number) | {"label": policy.title}, 0.84 / len(policies)
            if as_bars:
                centres = ages + (number - (len(policies) - 1) / 2) * width
                hatch = style.HATCHES[number % len(style.HATCHES)]
                fill = {"color": look["color"], "hatch": hatch, "label": policy.title, **_BARS}
                axes.bar(centres, share, width, yerr=band, **fill)
            else:
                style.banded(axes, ages, share, band, markevery=0.15, **look)
        flagged = style.flags(selection.data)
        some = "some " * (not all(own.all() for own in flagged.values()))
        axes.set_title(selection.title + (f" ({some}{', '.join(flagged)})" if flagged else ""))
    if not as_bars:  # a spike at the cap would flatten the curves
        panels[0].set(yscale="log", ylim=(1e-3 / len(ages), 1.5 * (np.max(pooled) or 1)))
    notes = style.confidence(dataset, "Intervals"), "mean over AoI users" * several, note
    return style.finish(figure, notes)
