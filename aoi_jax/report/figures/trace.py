"""Ages slot by slot, with each attempt marked where it was made: a panel for each row."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures import page, points, style, words

_MOST_USERS, _MOST_PANELS = 4, 4
_MARKS: dict[str, dict[str, Any]] = {
    "delivered": {"marker": "o", "ms": 2.8, "mew": 0, "ls": "none"},
    "lost": {"marker": "x", "ms": 3.6, "mew": 0.8, "ls": "none"},
}


def _paths(dataset: xr.Dataset, options: PlotOptions) -> tuple[list[tuple[xr.Dataset, str]], str]:
    """From `aoi_jax.trace`, or from what a sweep kept."""
    policies = style.policies(dataset, options)
    if "status" not in dataset:
        return [(own.data, own.title) for own in policies], ""
    names = {f"trace_{name}": name for name in ("age", "picked", "delivered")}
    paths, note = [], ""
    for policy in policies:
        selections, note = points.some_points(policy.data, max(1, _MOST_PANELS // len(policies)))
        for own in selections:
            path = own.data[list(names)].rename(names | {"trace_time": "time"})
            paths.append((path, ", ".join(filter(None, (policy.title, own.title)))))
    return paths, note


def _attempts(axes: Axes, path: xr.Dataset, user: str, height: Any, colour: Any) -> None:
    picked, delivered = (
        path[name].sel(user=user).to_numpy() == 1 for name in ("picked", "delivered")
    )
    for name, slots in (("delivered", delivered), ("lost", picked & ~delivered)):
        at = np.broadcast_to(height, len(slots))[slots]
        axes.plot(path["time"][slots] + 0.5, at, color=colour, gid=f"{name}.{user}", **_MARKS[name])


def draw(dataset: xr.Dataset, options: PlotOptions) -> Figure | None:
    if "trace_age" not in dataset and "status" in dataset:
        return None
    (paths, note), users = _paths(dataset, options), dataset["user"].values.tolist()
    aoi, deadline = (
        dataset[f"{kind}_user"].values.tolist()[:_MOST_USERS] for kind in ("aoi", "deadline")
    )
    shown = [user for user in users if user in aoi + deadline]
    heights = [1.05] * bool(aoi) + [0.2 + 0.13 * len(shown)]
    figure, grid = page.panels(options, heights * len(paths), 1, sharex=True)
    for panels, (path, title) in zip(grid.reshape(len(paths), -1), paths, strict=True):
        colours = {user: style.in_order(n, len(aoi) + 1)["color"] for n, user in enumerate(aoi)}
        edges = np.append(path["time"], path["time"][-1] + 1)
        for user, colour in colours.items():
            age = path["age"].sel(aoi_user=user).to_numpy()
            panels[0].step(
                edges, np.append(age, age[-1]), where="post", color=colour, lw=0.8, label=user
            )
            _attempts(panels[0], path, user, age, colour)
        for row, user in enumerate(shown):
            _attempts(panels[-1], path, user, row, colours.get(user, "0.4"))
        if aoi:
            panels[0].set(ylabel="Age (slots)", ylim=(0, None))
            page.whole_ticks(panels[0].yaxis)
        panels[0].set_title(page.fitted(title, options.width - 0.5))
        panels[-1].set(
            yticks=range(len(shown)),
            yticklabels=[own[:12] for own in shown],
            ylim=(len(shown) - 0.4, -0.6),
        )
    grid[-1, 0].set(xlabel="Time (slots)", xlim=(edges[0], edges[-1]))
    keys = [Line2D([], [], color="0.3", label=name, **look) for name, look in _MARKS.items()]
    some = f"{len(shown)} of {len(users)} users shown" * (len(shown) < len(users))
    return page.finish(figure, options, [words.fixed(dataset), some, note], keys)
