"""Print a table within the width of a terminal, without ever cutting a number short."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table

WIDTH = 100
_GAP_BETWEEN_COLUMNS = 2
_LONGEST_TEXT = 24  # In a table that is too wide, longer labels and headings take several lines.


class Column(NamedTuple):
    """A column, with the shorter forms that it takes if the table is too wide.

    Attributes:
        heading: Its name in the summary.
        cells: The text of each row.
        importance: Columns are left out from the lowest importance up. With None, it always stays.
            One of importance 0 follows from another column, and goes before any interval does.
        short_heading: It may have several lines.
        short_cells: The numbers without their intervals.
        is_text: Whether the cells are words, which are aligned to the left.
        shown_heading: What is printed in place of `heading`, if anything.
    """

    heading: str
    cells: list[str]
    importance: int | None = None
    short_heading: str = ""
    short_cells: list[str] | None = None
    is_text: bool = False
    shown_heading: str = ""

    def width(self) -> int:
        lines = [*(self.shown_heading or self.heading).splitlines(), *self.cells]
        return max(map(cell_len, lines))

    def folded_width(self) -> int:
        """Its width if long words are folded. A number with its interval is never folded."""
        return self.width() if self.short_cells else min(self.width(), _LONGEST_TEXT)


def _narrower_forms(columns: list[Column]) -> Iterator[list[Column]]:
    """Yield the table as it is, and then in forms that each give up a little more."""
    yield columns
    columns = [column._replace(shown_heading=column.short_heading) for column in columns]
    yield columns
    optional = [
        position for position, column in enumerate(columns) if column.importance is not None
    ]
    optional.sort(key=lambda position: (columns[position].importance, -position))
    kept = dict(enumerate(columns))
    for position in optional:
        if columns[position].importance == 0:
            del kept[position]
        elif short_cells := columns[position].short_cells:
            kept[position] = kept[position]._replace(cells=short_cells)
        yield list(kept.values())
    for position in optional:
        kept.pop(position, None)
        yield list(kept.values())


def _fits(columns: Sequence[Column]) -> bool:
    widths = sum(column.folded_width() for column in columns)
    return widths + _GAP_BETWEEN_COLUMNS * (len(columns) - 1) <= WIDTH


def print_table(
    console: Console, columns: list[Column], row_styles: Sequence[str | None]
) -> list[Column]:
    """Print the fullest form of a table that fits, and return its columns."""
    forms = list(_narrower_forms(columns))
    columns = next(filter(_fits, forms), forms[-1])
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for column in columns:
        table.add_column(
            column.shown_heading or column.heading,
            justify="left" if column.is_text else "right",
            overflow="fold",
            max_width=column.folded_width(),
            no_wrap=bool(column.short_cells),
        )
    for style, *cells in zip(row_styles, *(column.cells for column in columns), strict=True):
        table.add_row(*cells, style=style)
    console.print(table)
    return columns
