"""The share of slots spent at each age: a panel for each point."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.report.figures import style
from aoi_jax.schema.settings import PlotOptions

_MOST_POINTS = 6
_MOST_BARS = 60


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if not dataset.sizes["aoi_user"]:
        return None
    picks, note = style.some_points(dataset, _MOST_POINTS)
    columns = 2 if len(picks) == 4 else min(len(picks), 3)
    figure, panels = style.small_multiples(
        len(picks), columns, (2.9, 2.1), "Age (slots)", "Share of slots"
    )
    pooled = [
        pick.data["age_histogram"].mean("aoi_user").fillna(0).transpose("policy", "age").to_numpy()
        for pick in picks
    ]
    oldest = max(5, int((np.stack(pooled)[..., ::-1].cumsum(axis=-1) > 1e-4).sum(axis=-1).max()))
    ages, several = dataset["age"].to_numpy()[:oldest], dataset.sizes["aoi_user"] > 1
    as_bars = len(ages) * dataset.sizes["policy"] <= _MOST_BARS
    for axes, pick, shares in zip(panels, picks, pooled, strict=True):
        policies = style.policies(pick.data)
        for number, (policy, share) in enumerate(zip(policies, shares[:, :oldest], strict=True)):
            band = policy.data["age_histogram_ci95"].mean("aoi_user").to_numpy()[:oldest]
            if as_bars:
                width = 0.84 / len(policies)
                look = {
                    "color": style.series(number)["color"],
                    "hatch": style.HATCHES[number % len(style.HATCHES)],
                    "edgecolor": "white",
                    "linewidth": 0,
                }
                offset = (number - (len(policies) - 1) / 2) * width
                axes.bar(
                    ages + offset,
                    share,
                    width,
                    yerr=band,
                    error_kw={"linewidth": 0.8},
                    label=policy.title,
                    **look,
                )
            else:
                style.banded(
                    axes,
                    ages,
                    share,
                    band,
                    label=policy.title,
                    markevery=0.15,
                    **style.series(number),
                )
        statuses = set(pick.data["status"].to_numpy().tolist())
        flagged, some = sorted(statuses - {"ok"}), "some " * (len(statuses) > 1)
        axes.set_title(pick.title + (f" ({some}{', '.join(flagged)})" if flagged else ""))
    if not as_bars:  # a spike at the cap would flatten the curves
        panels[0].set(yscale="log", ylim=(1e-3 / len(ages), 1.5 * np.max(pooled)))
    return style.finish(
        figure,
        [
            "Intervals: 95% confidence" * (dataset.sizes["replica"] > 1),
            "mean over AoI users" * several,
            note,
        ],
    )
