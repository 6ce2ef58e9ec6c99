"""Choose between a linear, a log and a symlog scale, and put plain numbers on its ticks."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from aoi_jax.report.figures import text

_MAX_SYMLOG_DECADES = 6
# The ticks within each decade, by the largest ratio of an axis's two ends that they suit.
_LOG_TICKS = {4: (1, 1.5, 2, 3, 5, 7), 45: (1, 2, 3, 5), 200: (1, 3)}


class Scale(NamedTuple):
    """The scale of one axis, or of a colour bar."""

    name: str = "linear"
    note: str = ""  # what the axis label must say about it
    linear_up_to: float = 1  # A symlog scale is linear near 0, which lets it show 0.

    def label(self, label: str) -> str:
        """The axis label with the note on this scale."""
        return text.with_note(label, self.note)

    def shown(self, values: Any) -> Any:
        """The values, with NaN for those that have no place on this scale."""
        return values * np.where(values > 0, 1, np.nan) if self.name == "log" else values

    def apply(self, axes: Axes, axis_name: str) -> None:
        """Give this scale to the "x" or "y" axis, once its data are drawn."""
        axis = getattr(axes, f"{axis_name}axis")
        set_scale = getattr(axes, f"set_{axis_name}scale")
        if self.name == "log":
            set_scale("log")
            plain_log_ticks(axis)
        elif self.name == "symlog":
            set_scale("symlog", linthresh=self.linear_up_to, linscale=0.6)
            axis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value)))
            axis.set_minor_locator(NullLocator())


LOG = Scale("log", "log scale")


def symlog(linear_up_to: float) -> Scale:
    return Scale("symlog", f"log scale above {short_number(linear_up_to)}", linear_up_to)


def _finite(values: Any) -> np.ndarray:
    flat = np.ravel(values).astype(float)
    return flat[np.isfinite(flat)]


def named(name: str, values: Any) -> Scale:
    """The scale that a user asked for, fitted to the values that it must show."""
    values = _finite(values)
    if name == "log":
        if (values > 0).all() and len(values):
            return LOG
        if (values > 0).any():
            return Scale("log", "log scale, positive values only")
        return Scale("linear", "linear scale, as no value is positive")
    if name == "symlog" and values.any():
        sizes = abs(values[values != 0])
        smallest = max(sizes.min(), sizes.max() / 10**_MAX_SYMLOG_DECADES)
        scale = symlog(10 ** float(np.floor(np.log10(smallest))))
        return scale._replace(note="symlog scale") if values.min() < 0 else scale
    return Scale()


def for_x(name: str, values: Any) -> Scale:
    """The scale of a horizontal axis. `auto` is log if a wide range crowds at its low end."""
    if np.asarray(values).dtype.kind not in "if":
        return Scale()
    if name != "auto":
        return named(name, values)
    values = _finite(values)
    positive = values[values > 0]
    is_wide = len(positive) > 1 and positive.max() >= 30 * positive.min()
    if is_wide and np.median(values) < 0.3 * values.max():
        return LOG if len(positive) == len(values) else named("symlog", values)
    return Scale()


def for_y(name: str, values: Any, log_from_ratio: float = 4) -> Scale:
    """The scale of a metric. `auto` is log if the values span more than `log_from_ratio`."""
    if name != "auto":
        return named(name, values)
    values = _finite(values)
    return LOG if len(values) and 0 < log_from_ratio * values.min() < values.max() else Scale()


def for_gap(name: str, percent: Any) -> Scale:
    """The scale of a gap. The small gaps matter most, so `auto` lets no large one hide them."""
    if name != "auto":
        return named(name, percent)
    percent = _finite(percent)
    return symlog(1) if len(percent) and percent.max() > 30 and percent.min() < 3 else Scale()


def plain_log_ticks(axis: Any, decades_only: bool = False) -> None:
    """Label a log axis with plain numbers.

    If the axis spans about two decades or less, there are ticks between the powers of ten too,
    unless `decades_only`.
    """
    low, high = axis.get_view_interval()  # It covers all panels that share the axis.
    if decades_only or not high < max(_LOG_TICKS) * low:
        axis.set_major_locator(LogLocator(numticks=6))
    else:
        factors = next(factors for span, factors in _LOG_TICKS.items() if high < span * low)
        axis.set_major_locator(LogLocator(subs=factors))
    axis.set_major_formatter(FuncFormatter(lambda value, _: short_number(value)))
    axis.set_minor_formatter(NullFormatter())


def short_number(value: float) -> str:
    r"""A tick's label, with a power of ten if the number is very large or very small.

    >>> [short_number(value) for value in (0.05, 300, 1e5, 25000)]
    ['0.05', '300', '$10^{5}$', '$2.5{\\times}10^{4}$']
    """
    if value == 0 or 0.001 <= abs(value) < 1e4:
        return f"{value:g}"
    digits, _, power = f"{value:.4e}".partition("e")
    mantissa = f"{float(digits):g}"
    factor = mantissa[:-1] if mantissa in ("1", "-1") else rf"{mantissa}{{\times}}"
    return f"${factor}10^{{{int(power)}}}$"
