"""Find a trace's column in a text file as people save it.

Bad input raises `ValueError`, whose message starts with the line's number and ends with a fix.
"""

import csv
import functools
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from aoi_jax.config import limits
from aoi_jax.config.schema.values import shortened, suggest
from aoi_jax.config.traces import sequence_numbers
from aoi_jax.config.traces.columns import Column

_WORDS = {"true": 1.0, "false": 0.0}
# A line with a cell like these holds a gap in the data, and is not a header.
_MISSING_VALUE = re.compile(r"#.+|n/?a|nan|null|none|[-?]", re.IGNORECASE)
# A spreadsheet's errors, such as #N/A, are no comments. pandas writes "" for a missing value.
_COMMENT_OR_EMPTY = re.compile(r'\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)|(?!""$)([\s,;|]|"")*$')
_COMMENT_OR_QUOTED = re.compile(r'^([#%/].*)|(?<![^\s,;|])"([^"]|"")*"?', re.MULTILINE)
_SEPARATORS = "\t;|,"  # A comma comes last, because beside the others it can be a decimal mark.
_ONE_COLUMN = "\x1f"  # This is a separator that no text has.
_MAX_LINES_BEFORE_VALUES = 20
_SAMPLED_LINES = 200
_MAX_COLUMNS = 100  # of a table that has no header


class _Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]


@functools.lru_cache(maxsize=64)  # Most traces repeat the same two cells.
def _number(cell: str) -> float:
    """Return the number that a cell stands for, or else NaN."""
    try:
        return float(cell)
    except ValueError:
        return _WORDS.get(cell.lower(), np.nan)


def _separator(lines: list[str]) -> str:
    """Return the separator of a file's first values. A space stands for any number of spaces."""
    sample = itertools.islice(itertools.dropwhile(_COMMENT_OR_EMPTY.match, lines), _SAMPLED_LINES)
    unquoted = _COMMENT_OR_QUOTED.sub(r"\1_", "\n".join(sample)).split("\n")
    unquoted = [line for line in unquoted if not _COMMENT_OR_EMPTY.match(line)] or [""]
    below_titles = unquoted[len(unquoted) // 2 :]
    shares = {mark: np.mean([mark in line for line in below_titles]) for mark in _SEPARATORS}
    last = unquoted[-1].strip(" ")
    marks = [mark for mark in _SEPARATORS if mark in last or shares[mark] > 0.5]
    return max(marks, key=shares.__getitem__, default=" " if " " in last else _ONE_COLUMN)


def _rows(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the first line and the cells of each row. Comments and empty lines are left out."""
    start = 0  # This is 0 between rows. A quoted cell can make a row go on for several lines.

    def lines_of_rows() -> Iterator[str]:
        nonlocal start
        for number, line in enumerate(lines, 1):
            if start or not _COMMENT_OR_EMPTY.match(line):
                start = start or number
                yield line.strip(" ") + "\n"

    reader = csv.reader(lines_of_rows(), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            yield start, cells
            start = 0
    except csv.Error as error:
        fix = "Check that each quote is closed, right before a separator."
        raise ValueError(f"{start}: cannot be read as CSV ({error}). {fix}") from None


def _cleaned(cell: str, separator: str) -> str:
    cell = cell.strip().strip("'")
    return re.sub(r"(?<=\d),(?=\d)", ".", cell) if "," in cell and separator in "\t;|" else cell


def _quoted(cell: str) -> str:
    return repr(shortened(cell)) if cell else "an empty cell"


def _is_text(cells: list[str], values: list[str]) -> bool:
    """Return whether a row could be a title or a header. `values` is a row further down."""
    numbers = np.array([_number(cell) for cell in cells])
    if np.isin(numbers, (0, 1)).any() or any(map(_MISSING_VALUE.fullmatch, cells)):
        return False
    is_number = np.isfinite(numbers).tolist()
    if any(is_number) and is_number == [np.isfinite(_number(cell)) for cell in values]:
        return False
    words = sum(math.isnan(_number(cell)) and any(map(str.isalpha, cell)) for cell in cells)
    return 2 * words > sum(map(bool, cells))


def _is_numbered_header(row: _Row, below: list[_Row]) -> bool:
    """Return whether a row is the 0, 1, ... with which pandas heads columns that have no names."""
    has_index = row.cells[0] == ""
    names = row.cells[has_index:]
    if not below or not names or names != [str(number) for number in range(len(names))]:
        return False
    values = [_number(cell) for _, cells in below for cell in cells]
    if has_index or (len(names) > 2 and np.isin(values, (0, 1)).all()):
        return True
    # Many traces start with a loss, so a lone 0 is in doubt only if the next value is unlike it.
    is_alike = below[0].cells[0].isdigit() and values[0] <= sequence_numbers.MAX_LATENESS
    if len(names) == 1 and (is_alike or np.isnan(values[0])):
        return False
    problem = "could be values, or the header that pandas gives to columns without names."
    fix = "Add 'header: false' if it is values, or else 'header: true'."
    raise ValueError(f"{row.line}: '{shortened(','.join(names))}' {problem} {fix}")


def _rows_above_values(top: list[_Row], column: str, header: bool | None) -> int:
    """Return how many of a file's first rows are titles, or its header."""
    rows = [cells for _, cells in top[:_MAX_LINES_BEFORE_VALUES]]
    for place, cells in enumerate(rows):
        if column and np.isnan(_number(column)) and column.lower() in map(str.lower, cells):
            return place + 1
    count = 0
    for place, cells in enumerate(rows):
        # Below a header, a line such as "about 1" is a spoilt value, and not another header.
        if _is_text(cells, top[-1].cells) and not (count and cells[-1].endswith((" 0", " 1"))):
            count = place + 1
        elif any(cells):
            break
    if count == len(top):  # There are only words, so the second is refused as a value.
        return 1
    above = rows[count - 1] if count else [""]
    if header is False or (above[-1] and len(above) >= len(top[count].cells)):
        return count
    return count + (header or _is_numbered_header(top[count], top[count + 1 :]))


def _names(header: list[str], comment: str, first: _Row, separator: str) -> list[str]:
    """Return the columns' names, from the header or, as NumPy writes them, from a comment."""
    if header and separator != " ":
        return [] if any(first.cells[len(header) :]) else header
    # Spaces may also stand inside a name, so only a name for each column is of use.
    names = header or re.findall(r"\b[^\W\d][^,;|\s]*", comment)
    return names if len(names) == len(first.cells) else []


def _position(column: str, names: list[str], first: list[str], line: int) -> int:
    """Return where the trace stands in a row such as `first`, from 0. Errors name this `line`."""
    width = len(first)
    if not column:
        pairs = enumerate(itertools.zip_longest(first, names[:width]))
        filled = [place for place, cell_and_name in pairs if any(cell_and_name)]
        # pandas and R write their numbers of the rows first, with no name.
        if len(filled) < 2 or (len(filled) == 2 and names[:1] == [""] and any(names)):
            return max(filled, default=0)
        choices = ", ".join(filter(None, names))[:200] or f"a number from 1 to {width}"
        fix = f"Add 'column' with the one that holds the trace: {choices}."
        raise ValueError(f"{line}: has several columns. {fix} {sequence_numbers.ADVICE}")
    places = [place for place, name in enumerate(names) if name.lower() == column.lower()]
    if len(places) > 1:
        fix = f"Rename one, or give its number, as in 'column: {places[0] + 1}'."
        raise ValueError(f"{line}: has several columns called '{column}'. {fix}")
    if places:
        return places[0]
    numbers = [str(place + 1) for place in range(width)]
    if column in numbers and not {"0", "1"} & set(names):  # or two numbers would mean one column
        return numbers.index(column)
    fix = f"It has no header with a name for each column, so give a number from 1 to {width}."
    if any(names):
        fix = suggest(column, filter(None, names))
    raise ValueError(f"{line}: has no column '{column}'. {fix}")


def _single_row(row: _Row, name: str) -> Column:
    """Read a trace that stands in one line, with or without a name in front of it."""
    cells = row.cells[: len(row.cells) - (row.cells[-1] == "")]
    if len(cells) == 1:  # as in 1011 or 1:0:1:1
        cells = list(cells[0]) if re.fullmatch("[01]+", cells[0]) else cells[0].split(":")
    has_name = len(cells) > 1 and _is_text(cells[:1], [])

    def describe(index: int) -> str:
        return f"{row.line}: {_quoted(cells[index + has_name])} in column {index + has_name + 1}"

    values = np.array([_number(cell) for cell in cells[has_name:]])
    return Column(values, cells[0] if has_name else name, f"{row.line}: the row", describe)


def read_column(text: str, column: str, header: bool | None) -> Column:
    """Read a text with one value a line, one row, or a table that has `column`, which may be "".

    `header` is None unless the user has said whether there is one.
    """
    if text.lstrip().startswith("[") and text.rstrip().endswith("]"):  # a list, as Python prints it
        text = text.replace("[", "", 1).rstrip().removesuffix("]")
    csv.field_size_limit(max(csv.field_size_limit(), len(text) + 1))  # A row like 1011 is one cell.
    lines = text.split("\n")
    separator = _separator(lines)
    top = [
        _Row(line, [_cleaned(cell, separator) for cell in cells])
        for line, cells in itertools.islice(_rows(lines, separator), _SAMPLED_LINES)
    ]
    skipped = _rows_above_values(top, column, header) if top else 0
    if skipped == len(top):
        raise ValueError(
            f"{top[-1].line if top else 1}: has no values. Give a 0 or 1 for each slot."
        )
    first = top[skipped]
    header_line, header_cells = top[skipped - 1] if skipped else (first.line, [])
    comment = lines[first.line - 2] if first.line > 1 else ""
    width = len(first.cells)
    # Without a name for each column, the header or a short comment is taken as the name of all.
    heading = " ".join(header_cells) or (comment if len(comment.split()) <= 3 + width else "")
    if first is top[-1] and not (column and skipped):
        return _single_row(first, heading)
    names = _names(header_cells, comment, first, separator)
    if width > _MAX_COLUMNS and not names:
        problem = f"has {width:,} values, and more lines follow, as if each held a link."
        raise ValueError(
            f"{first.line}: {problem} Save each link in a column or a file of its own."
        )
    position = _position(column, names, first.cells, header_line)
    width = max(width, len(names))

    def cells_of_column() -> Iterator[tuple[int, str]]:
        for line, cells in itertools.islice(_rows(lines, separator), skipped, None):
            if len(cells) > width and any(cells[width:]):
                problem = f"has {len(cells)} columns, but the lines before it have {width}."
                raise ValueError(f"{line}: {problem} Give every line the same columns.")
            yield line, _cleaned(cells[position], separator) if position < len(cells) else ""

    def describe(index: int) -> str:
        line, cell = next(itertools.islice(cells_of_column(), index, None))
        return f"{line}: {_quoted(cell)}"

    values = (_number(cell) for _, cell in cells_of_column())
    array = np.fromiter(itertools.islice(values, limits.MAX_TRACE_SLOTS + 1), float)
    name = "".join(names[position : position + 1]) if names else heading
    return Column(array, name, f"{header_line}: the column", describe)
