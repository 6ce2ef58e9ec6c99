"""Who is picked in each slot of the frame: a panel for each point and policy."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import page, points, style, words

_MOST_PANELS = 12
_MOST_USERS = 5


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if dataset.sizes["slot"] < 2:
        return None
    by_kind, cells, note = dataset.sizes["user"] > _MOST_USERS, [], ""
    most = min(6, max(1, _MOST_PANELS // dataset.sizes["policy"]))
    for policy in style.policies(dataset, options):
        selections, note = points.some_points(policy.data, most)
        cells += [(own.data, own.with_status(policy.title)) for own in selections]
    columns, labels = (
        page.columns_for(options, len(cells)),
        ("Slot of the frame", "Picks in 100 frames"),
    )
    figure, panels = page.small_multiples(options, len(cells), columns, *labels)
    groups = {str(user): [user] for user in dataset["user"].to_numpy()}
    if by_kind:
        kinds = {"deadline users": dataset["deadline_user"], "AoI users": dataset["aoi_user"]}
        groups = {name: list(users.to_numpy()) for name, users in kinds.items() if len(users)}
    slots, highest = dataset["slot"].to_numpy() + 1, 100.0
    for axes, (data, title) in zip(panels, cells, strict=True):
        for number, (label, users) in enumerate(groups.items()):
            share, band = (
                100 * data[name].sel(user=users).sum("user", min_count=1).to_numpy()
                for name in ("schedule_share", "schedule_share_ci95")
            )
            look = style.in_order(number, len(groups)) | {
                "ms": 2.5,
                "markevery": max(1, len(slots) // 20),
            }
            style.banded(axes, slots, share, band * (np.nan if by_kind else 1), label=label, **look)
            highest = np.fmax.reduce([highest, *share])
        title = page.fitted(title, options.width / columns - 0.3)
        axes.set(title=title, ylim=(-0.04 * highest, 1.04 * highest))
    return page.finish(
        figure,
        options,
        [words.fixed(dataset), words.confidence(dataset, "bands") * (not by_kind), note],
    )
