"""Who is picked in each slot of the frame: a panel for each point and policy."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.report.figures import style
from aoi_jax.schema.settings import PlotOptions

_MOST_PANELS = 12
_MOST_USERS = 5


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if dataset.sizes["slot"] < 2:
        return None
    by_kind, cells, note = dataset.sizes["user"] > _MOST_USERS, [], ""
    most = min(6, max(1, _MOST_PANELS // dataset.sizes["policy"]))
    for policy in style.policies(dataset):
        selections, note = style.some_points(policy.data, most)
        cells += [(own, style.with_status(own, policy.title)) for own in selections]
    columns = 2 if len(cells) == 4 else min(len(cells), 3)
    if len(cells) in (8, 12) and len(selections) in (2, 4):
        columns = 4  # keeps each policy's points in one row
    labels = "Slot of the frame (1 = first)", "Picked (% of frames)"
    figure, panels = style.small_multiples(len(cells), columns, (2.9, 2.0), *labels)
    groups = {str(user): [user] for user in dataset["user"].to_numpy()}
    if by_kind:
        kinds = {"deadline users": dataset["deadline_user"], "AoI users": dataset["aoi_user"]}
        groups = {name: list(users.to_numpy()) for name, users in kinds.items()}
    slots = dataset["slot"].to_numpy() + 1
    for axes, (selection, title) in zip(panels, cells, strict=True):
        for number, (label, users) in enumerate(group for group in groups.items() if group[1]):
            share, band = (
                100 * selection.data[name].sel(user=users).sum("user", min_count=1).to_numpy()
                for name in ("schedule_share", "schedule_share_ci95")
            )
            look = style.series(number) | {"markersize": 3, "markevery": max(1, len(slots) // 20)}
            style.banded(axes, slots, share, band * (np.nan if by_kind else 1), label=label, **look)
        two_lines = title.replace(", ", ",\n", 2).replace(",\n", ", ", 1)
        axes.set(title=title if len(title) < 42 else two_lines, ylim=(-4, 104))
    return style.finish(figure, [style.confidence(dataset, "Bands") * (not by_kind), note])
