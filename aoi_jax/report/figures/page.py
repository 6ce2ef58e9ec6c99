"""A figure at its printed size: its panels, its legend and its footnote."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import MaxNLocator

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures.style import FLAGS

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "0.92",
    "grid.linewidth": 0.5,
    **{f"{axis}tick.major.{key}": 2 for axis in "xy" for key in ("size", "pad")},
    "lines.linewidth": 1,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "legend.columnspacing": 1,
    "legend.handletextpad": 0.4,
    "legend.labelspacing": 0.25,
    "legend.borderpad": 0,
    "legend.borderaxespad": 0.2,
    "hatch.linewidth": 0.4,
    "text.parse_math": False,  # labels are free text
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "ps.fonttype": 42,
}
LETTER = 0.066  # the usual width of one, in inches
_LINE = 0.14


class _Layout(ConstrainedLayoutEngine):
    def execute(self, fig: Figure) -> Any:
        with mpl.rc_context(STYLE):
            return super().execute(fig)


class Page(Figure):
    """Ticks and fonts are chosen only when a figure is drawn, so it brings its style along."""

    def draw(self, renderer: Any) -> None:
        with mpl.rc_context(STYLE):
            super().draw(renderer)

    def savefig(self, fname: Any, **options: Any) -> None:
        # `PdfPages` embeds its fonts later, by the caller's own settings.
        own: dict[Any, Any] = (
            {"pdf.fonttype": mpl.rcParams["pdf.fonttype"]} if hasattr(fname, "infodict") else {}
        )
        with mpl.rc_context(STYLE | own):
            super().savefig(fname, **options)


def columns_for(options: PlotOptions, count: int, narrowest: float = 1.35) -> int:
    """As few as need the least rows."""
    most = max(1, int((options.width - 0.45) / narrowest))
    return -(-count // -(-count // most))


def panels(
    options: PlotOptions, heights: Sequence[float], columns: int, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """`heights` are in inches, for a column of 3.5. They grow a little with a panel's width."""
    scale = max(options.width / columns / 3.5, 1) ** 0.5
    figure = Page(
        (options.width, scale * sum(heights) + 0.35), layout=_Layout(w_pad=0.025, h_pad=0.025)
    )
    grid = figure.subplots(len(heights), columns, squeeze=False, height_ratios=heights, **sharing)
    for axes, height in zip(grid, heights, strict=True):
        for own in axes:  # ticks that changed with the layout would spoil it
            own.yaxis.set_major_locator(MaxNLocator(round(1 + 3 * height), steps=[1, 2, 5, 10]))
    return figure, grid


def small_multiples(
    options: PlotOptions, count: int, columns: int, xlabel: str, ylabel: str, whole_x: bool = True
) -> tuple[Figure, list[Axes]]:
    """Panels on shared axes, labelled on the outer edges only."""
    heights = [1.7 if count == 1 else 1.25] * -(-count // columns)
    figure, grid = panels(options, heights, columns, sharex=True, sharey=True)
    for axes in grid.flat[count:]:
        axes.remove()
    for position, axes in enumerate(grid.flat[:count]):
        if whole_x:
            whole_ticks(axes.xaxis)
        if position + columns >= count:
            axes.set_xlabel(fitted(xlabel, options.width / columns - 0.2))
            axes.tick_params(labelbottom=True)
        if position % columns == 0:
            axes.set_ylabel(fitted(ylabel, heights[0]))
    return figure, list(grid.flat[:count])


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def fitted(text: str, inches: float) -> str:
    """Broken into lines of about that length."""
    width, lines = max(8, int(inches / LETTER)), list[str]()
    for paragraph in text.split("\n"):
        lines.append("")
        for phrase in re.split(r"(?<=[,;]) | (?=\()", paragraph):  # a phrase stays whole if it can
            if len(f"{lines[-1]} {phrase}") <= width:
                lines[-1] = f"{lines[-1]} {phrase}".strip()
            else:
                lines += textwrap.wrap(phrase, width, break_long_words=False)
    return "\n".join(filter(None, lines))


def relabel(axes_list: Iterable[Axes], axis: str, text: str | None) -> None:
    """Put the user's own label where there is one. It may hold math between dollars."""
    if text is None:
        return
    try:
        MathTextParser("path").parse(text)
        is_math = True
    except ValueError:
        is_math = False
    for own in (getattr(axes, f"{axis}axis") for axes in axes_list):
        if own.get_label_text():
            own.set_label_text(text, parse_math=is_math)


def _legend(figure: Figure, entries: dict[str, Any], renamed: dict[str, str]) -> None:
    # Each mark has its policy's colour, so its key has none.
    for flag in FLAGS.keys() & entries.keys():
        look: dict[str, Any] = {"marker": "o"} | FLAGS[flag]
        entries[flag] = Line2D([], [], color="0.3", **look)
    keys = sorted(entries, key=lambda key: (key in FLAGS, key in ("target", "budget")))
    room = figure.get_figwidth() - 0.1
    labels = [fitted(renamed.get(key, key), room - 0.5) for key in keys]

    def width(columns: int) -> float:
        parts = np.array_split(np.array(list(map(len, labels))), columns)
        return sum(0.36 + LETTER * part.max() for part in parts)

    columns = max((n for n in range(1, len(keys) + 1) if width(n) <= room), default=1)
    legend = figure.legend(
        [entries[key] for key in keys], ["-"] * len(keys), loc="outside upper center", ncols=columns
    )
    for text, label in zip(legend.texts, labels, strict=True):
        text.set_text(label)  # Matplotlib may hide a label that starts with an underscore
    figure.set_figheight(figure.get_figheight() + _LINE * -(-len(keys) // columns))


def finish(
    figure: Figure, options: PlotOptions, notes: Iterable[str] = (), handles: Sequence[Any] = ()
) -> Figure:
    """One legend above all panels, and a footnote."""
    entries: dict[str, Any] = {}
    drawn = (own for axes in figure.axes for own in axes.lines)
    for handle in (*handles, *drawn):
        label = str(handle.get_label())
        if label and not label.startswith(("_child", "_nolegend")):
            entries.setdefault(label, handle)
    if entries:
        _legend(figure, entries, options.labels)
    if note := fitted("; ".join(filter(None, notes)), figure.get_figwidth()):
        figure.supxlabel(note, fontsize=8, color="0.3")
        figure.set_figheight(figure.get_figheight() + _LINE * (1 + note.count("\n")))
    figure.align_ylabels()
    return figure
