"""The share of slots spent at each age: a panel for each point."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from aoi_jax.report.figures import style
from aoi_jax.report.options import PlotOptions

_MOST_POINTS = 6
_MOST_BARS = 60


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if not dataset.sizes["aoi_user"]:
        return None
    picks, note = style.some_points(dataset, _MOST_POINTS)
    columns = 2 if len(picks) == 4 else min(len(picks), 3)
    figure, grid = style.panels(
        -(-len(picks) // columns), columns, (2.9, 2.1), sharex=True, sharey=True
    )
    pooled = [
        pick.data["age_histogram"].mean("aoi_user").fillna(0).transpose("policy", "age").to_numpy()
        for pick in picks
    ]
    oldest = max(5, int((np.stack(pooled)[..., ::-1].cumsum(axis=-1) > 1e-4).sum(axis=-1).max()))
    ages, several = dataset["age"].to_numpy()[:oldest], dataset.sizes["aoi_user"] > 1
    for position, (axes, pick, shares) in enumerate(zip(grid.flat, picks, pooled, strict=False)):
        policies, flagged = (
            style.policies(pick.data),
            set(pick.data["status"].to_numpy().tolist()) - {"ok"},
        )
        for number, (policy, share) in enumerate(zip(policies, shares[:, :oldest], strict=True)):
            band = policy.data["age_histogram_ci95"].mean("aoi_user").to_numpy()[:oldest]
            if len(ages) * len(policies) <= _MOST_BARS:
                width = 0.84 / len(policies)
                look = {
                    "color": style.COLOURS[number],
                    "hatch": style.HATCHES[number],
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
        some = "some " * (len(set(pick.data["status"].to_numpy().tolist())) > 1)
        axes.set_title(pick.title + (f" ({some}{', '.join(sorted(flagged))})" if flagged else ""))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        if position + columns >= len(picks):
            axes.set_xlabel("Age (slots)")
            axes.tick_params(labelbottom=True)
        if position % columns == 0:
            axes.set_ylabel("Share of slots")
    if (
        len(ages) * dataset.sizes["policy"] > _MOST_BARS
    ):  # a spike at the cap would flatten the curves
        grid[0, 0].set(yscale="log", ylim=(1e-3 / len(ages), 1.5 * np.max(pooled)))
    for axes in grid.flat[len(picks) :]:
        axes.remove()
    return style.finish(
        figure,
        [
            "Intervals: 95% confidence" * (dataset.sizes["replica"] > 1),
            "mean over AoI users" * several,
            note,
        ],
    )
