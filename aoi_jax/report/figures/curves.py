"""Draw the policies and the reference lines in one panel of the `aoi` figure.

There is a function for each kind of horizontal axis: a swept key, a measured column, or the list of
policies. Each takes the variables of a `Quantity` at one setting of the other swept keys.
"""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from aoi_jax.report.figures import style, text

_MARKERS_PER_CURVE = 12  # or up to twice as many
_SAMPLE_PATH_STYLE: dict[str, Any] = {
    "label": "one sample path",
    "marker": "+",
    "ls": "none",
    "color": "black",
    "ms": 5,
    "mew": 0.5,
    "zorder": 4,
}


def reference_lines(values: xr.Dataset) -> dict[str, xr.DataArray]:
    """The lines such as the optimum or the target that have at least one value to draw."""
    return {
        name: values[f"{name} line"]
        for name in style.REFERENCE_LINES
        if f"{name} line" in values and values[f"{name} line"].count()
    }


def _draw_reference(axes: Axes, x: Any, line: xr.DataArray, name: str) -> None:
    marker = "_" if line.count() == 1 else ""  # A line of one point would be invisible.
    axes.plot(x, line, marker=marker, label=name, **style.REFERENCE_LINES[name])


def against_swept_key(
    axes: Axes, policies: list[style.Series], x: np.ndarray, values: xr.Dataset
) -> None:
    """Draw a curve with a band for each policy."""
    marker_step = max(1, len(x) // _MARKERS_PER_CURVE)
    for number, policy in enumerate(policies):
        mean, band = (values[name].isel(policy=number).to_numpy() for name in ("mean", "band"))
        style.plot_with_band(
            axes, x, mean, band, label=policy.title, markevery=marker_step, **policy.look
        )
        # A band needs two neighbouring points, so a point without a neighbour gets a bar.
        is_drawn = np.pad(~np.isnan(mean), 1)
        is_alone = is_drawn[1:-1] & ~is_drawn[:-2] & ~is_drawn[2:]
        if is_alone.any():
            style.error_bars(axes, x[is_alone], mean[is_alone], None, band[is_alone], policy.look)
        if "first_replica" in values:
            axes.plot(x, values["first_replica"].isel(policy=number), **_SAMPLE_PATH_STYLE)
        style.mark_status(axes, x, mean, policy.data, policy.look)
    for name, line in reference_lines(values).items():
        _draw_reference(axes, x, line, name)


def _is_constant(values: xr.DataArray) -> bool:
    return bool(np.allclose(values.min(), values.max(), rtol=1e-6, atol=0))


def against_measured_column(
    axes: Axes, policies: list[style.Series], x_values: xr.Dataset, values: xr.Dataset
) -> list[str]:
    """Draw a curve for each policy, with error bars in both directions.

    A reference line was not simulated, so it has no measured position. It is drawn against the
    target or budget on the measured column if that is swept, and else only if it is level.

    Returns:
        The names of the reference lines that could not be placed.
    """
    for number, policy in enumerate(policies):
        x, x_band, y, y_band = (
            np.ravel(source[name].isel(policy=number))
            for source in (x_values, values)
            for name in ("mean", "band")
        )
        axes.plot(x, y, label=policy.title, **policy.look)
        style.error_bars(axes, x, y, x_band, y_band, policy.look)
        if "first_replica" in values and "first_replica" in x_values:
            path = (source["first_replica"].isel(policy=number) for source in (x_values, values))
            axes.plot(*path, **_SAMPLE_PATH_STYLE)
        style.mark_status(axes, x, y, policy.data, policy.look)
    swept_bound = None
    for name, line in reference_lines(x_values).items():
        if _is_constant(line):
            axes.axvline(float(line.min()), label=name, **style.REFERENCE_LINES[name])
        elif name in style.BOUND_NAMES:
            swept_bound = line
    unplaced = []
    for name, line in reference_lines(values).items():
        if swept_bound is not None:
            _draw_reference(axes, swept_bound, line, name)
        elif _is_constant(line):
            axes.axhline(float(line.min()), label=name, **style.REFERENCE_LINES[name])
        else:
            unplaced.append(name)
    return unplaced


def side_by_side(
    axes: Axes, policies: list[style.Series], values: xr.Dataset, figure_width: float
) -> None:
    """Draw a dot with an error bar for each policy."""
    for number, policy in enumerate(policies):
        mean, band = (float(values[name][number]) for name in ("mean", "band"))
        axes.errorbar(number, mean, band, capsize=2, **style.as_dots(policy.look))
        style.mark_status(axes, number, mean, policy.data, policy.look)
    titles = [policy.title for policy in policies]
    # Before the layout is computed, a single panel takes 0.775 of the figure's width.
    available_inches = 0.7 * figure_width * axes.get_position().width / 0.775
    tilt: dict[str, Any] = {}
    if len(titles) * max(map(len, titles)) * text.LETTER_INCHES > available_inches:
        tilt = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(range(len(titles)), titles, parse_math=False, **tilt)
    axes.set_xlim(-0.5, len(titles) - 0.5)
    for name, line in reference_lines(values).items():
        axes.axhline(float(line), label=name, **style.REFERENCE_LINES[name])
