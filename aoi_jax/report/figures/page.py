"""Lay out a figure at its printed size: its panels, its legend and its footnote.

All lengths are in inches.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from aoi_jax.config.schema.settings import PlotOptions
from aoi_jax.report.figures.style import BOUND_NAMES, CENTRED_FLAG_STYLES
from aoi_jax.report.figures.text import LETTER_INCHES, is_valid_math, letters, literal, wrapped
from aoi_jax.report.fonts import font_settings

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlepad": 3,
    "axes.labelpad": 2,
    "axes.linewidth": 0.6,
    "axes.grid": True,
    "axes.ymargin": 0.08,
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
    "text.parse_math": False,  # Names are free text, so math is turned on text by text.
    "savefig.dpi": 300,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "ps.fonttype": 42,
}
NOTE_COLOUR = "0.3"
_LINE_INCHES = 0.14  # the height of a line of text
_MIN_PANEL_INCHES = 1.35  # in width
_Y_AXIS_INCHES = 0.45  # the width left for the ticks and the label of the vertical axis
_X_AXIS_INCHES = 0.35  # the height left for those of the horizontal axis
_LEGEND_HANDLE_INCHES = 0.36  # the width of a legend's sample line, with the spaces around it
_USUAL_WIDTH_INCHES = 3.5  # one column of a journal's page
# A paper's reader does not know the names of the summary's statuses.
_FLAG_TEXTS = {"unmet": "constraint unmet"}


@contextmanager
def styled(font: str | None) -> Iterator[None]:
    """Within this context, Matplotlib uses `STYLE` and the font, if one is given."""
    with mpl.rc_context(STYLE | font_settings(font)), warnings.catch_warnings():
        # This advice is about the minus sign, which `font_settings` takes care of.
        warnings.filterwarnings("ignore", "cmr10 font should ideally")
        yield


def _typeset_powers_of_ten(figure: Figure) -> None:
    """Turn math on for the ticks of log axes, which Matplotlib makes anew as limits change."""
    for axes in figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() != "linear":
                for tick in axis.get_major_ticks():
                    tick.label1.set_parse_math(True)


class _Layout(ConstrainedLayoutEngine):
    """Matplotlib's constrained layout, computed in the style of the page."""

    def execute(self, fig: Any) -> Any:
        with styled(fig.font):
            _typeset_powers_of_ten(fig)
            return super().execute(fig)


class Page(Figure):
    """A figure that applies `STYLE` and its font whenever it is drawn or saved.

    Matplotlib chooses ticks and fonts only at that time, which may be in the user's own code.
    """

    font: str | None = None

    def draw(self, renderer: Any) -> None:
        with styled(self.font):
            _typeset_powers_of_ten(self)
            super().draw(renderer)

    def savefig(self, fname: Any, **options: Any) -> None:
        callers_font_type = mpl.rcParams["pdf.fonttype"]
        with styled(self.font):
            if hasattr(fname, "infodict"):
                # It is a `PdfPages`, which embeds its fonts later, under the caller's font type.
                mpl.rcParams["pdf.fonttype"] = callers_font_type
            super().savefig(fname, **options)


def columns_for(options: PlotOptions, count: int) -> int:
    """The number of columns for `count` panels: the fewest that give the fewest rows."""
    max_columns = max(1, int((options.width - _Y_AXIS_INCHES) / _MIN_PANEL_INCHES))
    rows = math.ceil(count / max_columns)
    return math.ceil(count / rows)


def panels(
    options: PlotOptions, heights: Sequence[float], columns: int, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """Make a figure with a grid of panels, and return it with the 2-D array of their axes.

    Args:
        options: They give the figure's width.
        heights: The height of each row. Panels wider than 3.5 inches are made a little taller.
        columns: The number of columns.
        **sharing: Matplotlib's `sharex` and `sharey`.
    """
    scale = max(options.width / columns / _USUAL_WIDTH_INCHES, 1) ** 0.5
    size = options.width, scale * sum(heights) + _X_AXIS_INCHES
    figure = Page(size, layout=_Layout(w_pad=0.025, h_pad=0.025))
    figure.font = options.font
    grid = figure.subplots(len(heights), columns, squeeze=False, height_ratios=heights, **sharing)
    # By default the number of ticks depends on a panel's final size, so the ticks could change
    # after the layout has made room for them.
    for row, height in zip(grid, heights, strict=True):
        for axes in row:
            axes.yaxis.set_major_locator(MaxNLocator(round(1 + 3 * height), steps=[1, 2, 5, 10]))
    return figure, grid


def small_multiples(
    options: PlotOptions,
    count: int,
    columns: int,
    xlabel: str,
    ylabel: str,
    *,
    integer_x: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Make a figure of `count` panels that share both axes, labelled on the outer edges only.

    With `integer_x`, the horizontal axis has ticks at whole numbers only.
    """
    heights = [1.7 if count == 1 else 1.25] * math.ceil(count / columns)
    figure, grid = panels(options, heights, columns, sharex=True, sharey=True)
    for axes in grid.flat[count:]:
        axes.remove()
    for position, axes in enumerate(grid.flat[:count]):
        if integer_x:
            integer_ticks(axes.xaxis)
        if position + columns >= count:  # no panel is below it
            set_xlabel(axes, xlabel, options.width / columns)
            axes.tick_params(labelbottom=True)
        if position % columns == 0:
            set_ylabel(axes, ylabel, heights[0])
    return figure, list(grid.flat[:count])


def integer_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def set_title(axes: Axes, text: str, column_inches: float) -> None:
    """Set a panel's title, wrapped to fit a column of the grid that is so wide."""
    axes.set_title(wrapped(text, column_inches - 0.3), parse_math=True)


def set_xlabel(axes: Axes, text: str, column_inches: float) -> None:
    """Label a panel's horizontal axis, wrapped to fit a column of the grid that is so wide."""
    axes.set_xlabel(wrapped(text, column_inches - 0.2), parse_math=True)


def set_ylabel(axes: Axes, text: str, row_inches: float) -> None:
    """Label a panel's vertical axis, wrapped to fit a row of the grid that is so tall."""
    axes.set_ylabel(wrapped(text, row_inches), parse_math=True)


def relabel(axes_list: Iterable[Axes], axis_name: str, text: str | None) -> None:
    """Replace the existing labels of the "x" or "y" axes by the user's text, unless that is None.

    Math between dollar signs is typeset if it is valid, and is otherwise shown as typed.
    """
    if text is None:
        return
    is_math = is_valid_math(text)
    for axes in axes_list:
        axis = getattr(axes, f"{axis_name}axis")
        if axis.get_label_text():
            axis.set_label_text(text, parse_math=is_math)


def _add_legend(
    figure: Figure, handles: dict[str, Any], texts: Mapping[str, str], new_labels: dict[str, str]
) -> None:
    """Add a legend above the panels, in as many columns as fit, and make the figure taller for it.

    `handles` has a line or a patch for each label. `texts` has the typeset form of some labels, and
    `new_labels` has the user's replacements, which are shown as typed.
    """
    # In the panels a flag has its policy's colour, so the legend shows it in a neutral grey.
    for flag in CENTRED_FLAG_STYLES.keys() & handles.keys():
        look: dict[str, Any] = {"marker": "o"} | CENTRED_FLAG_STYLES[flag]
        handles[flag] = Line2D([], [], color="0.3", **look)
    # Targets and budgets go after the other lines, and flags go last.
    keys = sorted(handles, key=lambda key: (key in CENTRED_FLAG_STYLES, key in BOUND_NAMES))
    available_inches = figure.get_figwidth() - 0.1
    typeset = {key: text for key, text in texts.items() if key not in new_labels}
    labels = [
        wrapped(typeset.get(key) or new_labels.get(key, key), available_inches - 0.5)
        for key in keys
    ]

    def fits(columns: int) -> bool:
        lengths_by_column = np.array_split(np.array(list(map(letters, labels))), columns)
        widths = (
            _LEGEND_HANDLE_INCHES + LETTER_INCHES * lengths.max() for lengths in lengths_by_column
        )
        return sum(widths) <= available_inches

    columns = max(filter(fits, range(1, len(keys) + 1)), default=1)
    # Matplotlib may hide a label that starts with an underscore, so the texts are set afterwards.
    legend = figure.legend(
        [handles[key] for key in keys], ["-"] * len(keys), loc="outside upper center", ncols=columns
    )
    for text, key, label in zip(legend.texts, keys, labels, strict=True):
        text.set(text=label, parse_math=key in typeset)
    figure.set_figheight(figure.get_figheight() + _LINE_INCHES * math.ceil(len(keys) / columns))


def _footnote(options: PlotOptions, notes: Iterable[str]) -> str:
    if isinstance(options.footnote, str):
        return options.footnote if is_valid_math(options.footnote) else literal(options.footnote)
    return "; ".join(filter(None, notes)) if options.footnote else ""


def finish(
    figure: Figure,
    options: PlotOptions,
    notes: Iterable[str] = (),
    handles: Sequence[Any] = (),
    texts: Mapping[str, str] | None = None,
) -> Figure:
    """Add one legend above all panels and a footnote below them, and return the figure.

    Args:
        figure: Its labelled lines go into the legend, once for each label.
        options: They give the user's own labels for the legend, and may replace the footnote.
        notes: The parts of the footnote. Empty ones are left out.
        handles: Further entries for the legend, which go before the lines.
        texts: What the legend shows for some labels, unless the user replaces them.
    """
    handles_by_label: dict[str, Any] = {}
    lines = (line for axes in figure.axes for line in axes.lines)
    for handle in (*handles, *lines):
        label = str(handle.get_label())
        # Matplotlib gives such labels to the lines that were drawn without one.
        if label and not label.startswith(("_child", "_nolegend")):
            handles_by_label.setdefault(label, handle)
    if handles_by_label:
        _add_legend(figure, handles_by_label, _FLAG_TEXTS | dict(texts or {}), options.labels)
    footnote = wrapped(_footnote(options, notes), figure.get_figwidth())
    if footnote:
        figure.supxlabel(footnote, fontsize=8, color=NOTE_COLOUR, parse_math=True)
        figure.set_figheight(figure.get_figheight() + _LINE_INCHES * (1 + footnote.count("\n")))
    figure.align_ylabels()
    return figure
