"""How often each user is picked in each slot of the frame, in a panel for each point and policy."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import page, points, style, words

_MAX_PANELS = 12
_MAX_POINTS = 6  # for each policy
_MAX_USER_CURVES = 5  # with more users, each kind of user gets one curve, for their sum


def _user_groups(dataset: xr.Dataset, by_kind: bool) -> dict[str, list[str]]:
    """The users that each curve adds up, by the curve's label."""
    if not by_kind:
        return {str(user): [user] for user in dataset["user"].to_numpy()}
    kinds = {"deadline users": dataset["deadline_user"], "AoI users": dataset["aoi_user"]}
    return {label: list(users.to_numpy()) for label, users in kinds.items() if len(users)}


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if dataset.sizes["slot"] < 2:
        return None
    max_points = min(_MAX_POINTS, max(1, _MAX_PANELS // dataset.sizes["policy"]))
    contents = []
    left_out_note = ""
    for policy in style.policies(dataset, options):
        selections, left_out_note = points.some_points(policy.data, max_points)
        contents += [(point.data, point.title_with_status(policy.title)) for point in selections]
    columns = page.columns_for(options, len(contents))
    figure, panels = page.small_multiples(
        options, len(contents), columns, "Slot of the frame", "Picks in 100 frames", integer_x=True
    )

    by_kind = dataset.sizes["user"] > _MAX_USER_CURVES
    groups = _user_groups(dataset, by_kind)
    slots = dataset["slot"].to_numpy() + 1
    markers = {"ms": 2.5, "markevery": max(1, len(slots) // 20)}
    highest = 100.0  # a sum over users can exceed it, with several transmissions in a slot
    for axes, (data, title) in zip(panels, contents, strict=True):
        for number, (label, users) in enumerate(groups.items()):
            percent, band = (
                100 * data[name].sel(user=users).sum("user", min_count=1).to_numpy()
                for name in ("schedule_share", "schedule_share_ci95")
            )
            if by_kind:  # the users' intervals do not add up to the interval of their sum
                band = np.full_like(band, np.nan)
            look = style.in_order(number, len(groups)) | markers
            style.plot_with_band(axes, slots, percent, band, label=label, **look)
            highest = np.fmax.reduce([highest, *percent])
        page.set_title(axes, title, options.width / columns)
        axes.set_ylim(-0.04 * highest, 1.04 * highest)
    notes = [
        words.fixed_parameters(dataset),
        "" if by_kind else words.confidence_note(dataset, "bands"),
        left_out_note,
    ]
    return page.finish(figure, options, notes)
