"""One sample path, slot by slot: the ages, and which transmissions were delivered or lost.

Each policy and point gets a panel of ages, above a strip with a line of marks for each user.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import page, points, style, text, words

_MAX_USERS_PER_KIND = 4
_MAX_PATHS = 4  # but every policy gets at least one
_MAX_NAME_LETTERS = 12
_MARKS: dict[str, dict[str, Any]] = {
    "delivered": {"marker": "o", "ms": 2.8, "mew": 0, "ls": "none"},
    "lost": {"marker": "x", "ms": 3.6, "mew": 0.8, "ls": "none"},
    "collided": {"marker": "s", "ms": 3, "mew": 0.6, "mfc": "white", "ls": "none"},
}


def _paths(dataset: xr.Dataset, options: PlotOptions) -> tuple[list[tuple[xr.Dataset, str]], str]:
    """Return the sample paths with their titles, and a footnote if some points are left out.

    The dataset is from `aoi_jax.trace` or from a sweep. The paths have the names of the former.
    """
    policies = style.policies(dataset, options)
    if "status" not in dataset:
        return [(policy.data, text.literal(policy.title)) for policy in policies], ""
    names = "age", "picked", "delivered", "collided"
    renames = {f"trace_{name}": name for name in names if f"trace_{name}" in dataset}
    max_points = max(1, _MAX_PATHS // len(policies))
    paths = []
    left_out_note = ""
    for policy in policies:
        selections, left_out_note = points.some_points(policy.data, max_points)
        for point in selections:
            path = point.data[list(renames)].rename(renames | {"trace_time": "time"})
            paths.append((path, words.joined(text.literal(policy.title), point.title)))
    return paths, left_out_note


def _mark_attempts(axes: Axes, path: xr.Dataset, user: str, height: Any, colour: Any) -> None:
    """Mark a user's transmissions in the middle of their slots. `height` may vary by slot."""
    picked = path["picked"].sel(user=user).to_numpy() == 1
    delivered = path["delivered"].sel(user=user).to_numpy() == 1
    masks = {"delivered": delivered, "lost": picked & ~delivered}
    if "collided" in path:
        masks["collided"] = path["collided"].sel(user=user).to_numpy() == 1
        masks["lost"] &= ~masks["collided"]
    for outcome, mask in masks.items():
        x = path["time"][mask] + 0.5
        y = np.broadcast_to(height, len(mask))[mask]
        axes.plot(x, y, color=colour, gid=f"{outcome}.{user}", **_MARKS[outcome])


def _slot_edges(path: xr.Dataset) -> np.ndarray:
    return np.append(path["time"], path["time"][-1] + 1)


def _draw_ages(axes: Axes, path: xr.Dataset, colours: dict[str, Any]) -> None:
    """Draw the age of each user in `colours` as steps, with the user's transmissions on them."""
    edges = _slot_edges(path)
    for user, colour in colours.items():
        age = path["age"].sel(aoi_user=user).to_numpy()
        axes.step(edges, np.append(age, age[-1]), where="post", color=colour, lw=0.8, label=user)
        _mark_attempts(axes, path, user, age, colour)
    axes.set(ylabel="Age (slots)", ylim=(0, None))
    page.integer_ticks(axes.yaxis)


def _draw_strip(axes: Axes, path: xr.Dataset, users: list[str], colours: dict[str, Any]) -> None:
    """Draw a line of marks for each user, from the top down. Users without a colour are grey."""
    for row, user in enumerate(users):
        _mark_attempts(axes, path, user, row, colours.get(user, "0.4"))
    axes.set(
        yticks=range(len(users)),
        yticklabels=[user[:_MAX_NAME_LETTERS] for user in users],
        ylim=(len(users) - 0.4, -0.6),
    )


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if "status" in dataset and "trace_age" not in dataset:  # a sweep that kept no paths
        return None
    paths, left_out_note = _paths(dataset, options)
    users = dataset["user"].values.tolist()
    aoi_users = dataset["aoi_user"].values.tolist()[:_MAX_USERS_PER_KIND]
    deadline_users = dataset["deadline_user"].values.tolist()[:_MAX_USERS_PER_KIND]
    shown_users = [user for user in users if user in aoi_users + deadline_users]
    users_with_age = [
        user
        for user in aoi_users
        if any(path["age"].sel(aoi_user=user).count() for path, _ in paths)
    ]
    colours = {
        user: style.in_order(number, len(users_with_age) + 1)["color"]
        for number, user in enumerate(users_with_age)
    }

    strip_height = 0.2 + 0.13 * len(shown_users)
    heights = [1.05, strip_height] if users_with_age else [strip_height]
    figure, grid = page.panels(options, heights * len(paths), 1, sharex=True)
    for panels, (path, title) in zip(grid.reshape(len(paths), -1), paths, strict=True):
        if users_with_age:
            _draw_ages(panels[0], path, colours)
        _draw_strip(panels[-1], path, shown_users, colours)
        page.set_title(panels[0], title, options.width - 0.2)
    last_path, _ = paths[-1]
    edges = _slot_edges(last_path)
    grid[-1, 0].set(xlabel="Time (slots)", xlim=(edges[0], edges[-1]))

    outcomes = [name for name in _MARKS if name != "collided" or name in last_path]
    handles = [Line2D([], [], color="0.3", label=name, **_MARKS[name]) for name in outcomes]
    notes = [words.fixed_parameters(dataset)]
    if len(shown_users) < len(users):
        notes.append(f"{len(shown_users)} of {len(users)} users shown")
    return page.finish(figure, options, [*notes, left_out_note], handles)
