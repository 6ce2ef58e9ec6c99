"""Read a trace from a text file as people save it, or from an array.

Each reader raises `ValueError`, whose message names the line, the cause and a fix.
"""

import csv
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from aoi_jax.config import limits
from aoi_jax.config.schema.values import shortened, suggest
from aoi_jax.config.units import format_bytes
from aoi_jax.config.yaml_text import decode

Successes = Bool[np.ndarray, " slots"]

_VALUES = "Write 1 or true for a success, and 0 or false for a loss."
_WORDS = {"true": True, "false": False}
# A first line with one of these holds a gap in the data, and is not a header.
_MISSING_VALUES = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "?"}
# A spreadsheet's errors, such as #N/A and #DIV/0!, are no comments.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//")
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?$', re.IGNORECASE)  # Excel reads and writes this line.
# A comma comes after the first three, because beside those it can be a decimal mark.
_SEPARATORS = "\t;|,"
# In a line that starts with three values, any other mark can stand between them.
_OTHER_SEPARATOR = re.compile(
    r" *(?:[01]|true|false) *([^\w\s.,])(?: *(?:[01]|true|false) *\1){2}", re.I
)
_ONE_COLUMN = "\x1f"  # This is a separator that no text has.
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")
_MAX_LINES_BEFORE_VALUES = 20
_MAX_COLUMNS = 100  # of a table that has no header


class _Line(NamedTuple):
    number: int  # counted from 1
    cells: list[str]


class _BadLine(ValueError):
    def __init__(self, line: _Line, problem: str) -> None:
        super().__init__(f":{line.number}: {problem}")


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None


@functools.lru_cache(maxsize=64)  # A trace repeats the same two cells.
def _success(cell: str) -> bool | None:
    """Return what a cell stands for, or None if it is neither a success nor a loss."""
    number = _number(cell)
    return bool(number) if number in (0, 1) else _WORDS.get(cell.lower())


def _is_text(line: _Line) -> bool:
    """Return whether a line could be a title or a header, since it is mostly words."""
    cells = [cell.lower() for cell in line.cells if cell]
    if any(
        _success(cell) is not None or cell in _MISSING_VALUES or cell[0] == "#" for cell in cells
    ):
        return False
    words = sum(_number(cell) is None and any(map(str.isalpha, cell)) for cell in cells)
    return 2 * words > len(cells)


def _separator(texts: Sequence[str]) -> str:
    """Return the separator of the last of a file's first lines. A space stands for any number."""
    if hint := _SEPARATOR_HINT.match(texts[0]):
        return hint[1]
    unquoted = re.sub(r'"[^"]*"', "", texts[-1])
    if other := _OTHER_SEPARATOR.match(unquoted):
        return other[1]
    return next((mark for mark in f"{_SEPARATORS} " if mark in unquoted.strip(" ")), _ONE_COLUMN)


def _lines(text: str) -> Iterator[_Line]:
    """Split a text into cells. Comments, and lines without any content, are left out."""
    numbered = (
        (number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(f" {_SEPARATORS}") and not _COMMENT.match(line.lstrip())
    )
    first_lines = list(itertools.islice(numbered, _MAX_LINES_BEFORE_VALUES + 1))
    if not first_lines:
        return
    separator = _separator([line for _, line in first_lines])
    for number, line in itertools.chain(first_lines, numbered):
        if separator in "\t;|" and "," in line:
            line = _DECIMAL_COMMA.sub(".", line)
        if '"' in line:
            reader = csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True)
            cells = next(reader)
        else:
            cells = line.split(None if separator == " " else separator)
        yield _Line(number, [cell.strip().strip("'") for cell in cells])


def _without_trailing_blanks(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _checked(cell: str, line: _Line, place: str = "") -> bool:
    success = _success(cell)
    if success is None:
        what = f"{shortened(cell)!r}{place} is not 0 or 1" if cell else f"a value{place} is missing"
        raise _BadLine(line, f"{what}. {_VALUES}")
    return success


def _read_row(line: _Line) -> list[bool]:
    """Read a trace that stands in one line, with or without a name in front of it."""
    cells = _without_trailing_blanks(line.cells)
    if len(cells) == 1 and re.fullmatch("[01]+", cells[0]):  # There is no separator at all.
        return [digit == "1" for digit in cells[0]]
    has_name = len(cells) > 1 and _is_text(line._replace(cells=cells[:1]))
    numbered = list(enumerate(cells, 1))[has_name:]
    return [_checked(cell, line, f" in column {column}") for column, cell in numbered]


def _column_position(column: str | int | None, header: _Line | None, first: _Line) -> int:
    """Return where the trace stands in each line, counted from 0."""
    names = header.cells if header else []
    filled = [position for position, cell in enumerate(first.cells) if cell]
    if column is None:
        if len(filled) == 2 and len(names) > 1 and not names[0]:
            return filled[1]  # pandas and R write their numbers of the rows first, with no name.
        if len(filled) > 1 or (len(first.cells) > 1 and len(list(filter(None, names))) > 1):
            choices = ", ".join(filter(None, names)) or f"a number from 1 to {len(first.cells)}"
            fix = f"Add 'column' with the one that holds the successes: {choices[:200]}."
            raise _BadLine(header or first, f"has several columns. {fix}")
        return filled[0] if filled else 0
    positions = [place for place, name in enumerate(names) if name.lower() == str(column).lower()]
    if len(positions) > 1:
        fix = f"Rename one, or give its number, as in 'column: {positions[0] + 1}'."
        raise _BadLine(header or first, f"has several columns called '{column}'. {fix}")
    if positions:
        return positions[0]
    if str(column).isdigit() and 1 <= int(column) <= len(first.cells):
        return int(column) - 1
    fix = f"It has no header, so give a number from 1 to {len(first.cells)}."
    if header:
        fix = suggest(column, filter(None, names))
    raise _BadLine(header or first, f"has no column '{column}'. {fix}")


def _read_column(lines: Iterable[_Line], position: int, width: int) -> Iterator[bool]:
    """`width` is the number of cells that the header or the first line of values has."""
    for line in lines:
        if len(line.cells) > width and any(line.cells[width:]):
            problem = f"has {len(line.cells)} columns, but the lines before it have {width}."
            raise _BadLine(line, f"{problem} Give every line the same columns.")
        yield _checked(line.cells[position] if position < len(line.cells) else "", line)


def _is_numbered_header(line: _Line) -> bool:
    """pandas numbers the columns that have no names. "0" and "0,1" could just as well be values."""
    has_index = line.cells[0] == ""
    names = line.cells[has_index:]
    is_numbered = names == [str(number) for number in range(len(names))]
    return is_numbered and len(names) >= (1 if has_index else 3)


def _with_commented_header(text: str, column: str | int | None) -> str:
    """NumPy writes a header as a comment. Uncomment the first line if it names the column."""
    comment = re.match(r"[#%] *([^\r\n]*)", text)
    if comment and isinstance(column, str) and column in re.split(r"[,;|\s]+", comment[1]):
        return text[comment.start(1) :]
    return text


def _read_text(text: str, column: str | int | None) -> Iterable[bool]:
    text = _with_commented_header(text, column)
    if text.lstrip().startswith("[") and text.rstrip().endswith("]"):  # a list, as Python prints it
        text = text.replace("[", "", 1).rstrip().removesuffix("]")
    lines = _lines(text)
    header = None
    for first in itertools.islice(lines, _MAX_LINES_BEFORE_VALUES + 1):
        # Below a header, a line such as "about 1" is a spoilt value, and not another header.
        is_spoilt_value = header and first.cells[-1].endswith((" 0", " 1"))
        if is_spoilt_value or not (_is_text(first) or _is_numbered_header(first)):
            break
        header = first
    else:
        if header:
            raise _BadLine(
                header, f"{shortened(' '.join(header.cells))!r} is not 0 or 1. {_VALUES}"
            )
        raise ValueError(f" is empty. {_VALUES}")
    second = next(lines, None)
    if second is None and (column is None or header is None):
        return _read_row(first)
    is_wide = header is None and len(first.cells) > _MAX_COLUMNS
    if is_wide and None not in map(_success, filter(None, first.cells)):
        problem = f"has {len(first.cells):,} values, and more lines follow, as if each held a link."
        raise _BadLine(first, f"{problem} Save each link in a column, or in a file of its own.")
    position = _column_position(column, header, first)
    rest = itertools.chain(filter(None, [first, second]), lines)
    return _read_column(rest, position, len(first.cells))


def _within_limit(successes: Iterable[bool], name: str) -> Successes:
    array = np.fromiter(itertools.islice(successes, limits.MAX_TRACE_SLOTS + 1), bool)
    if len(array) > limits.MAX_TRACE_SLOTS:
        limit = f"{limits.MAX_TRACE_SLOTS:,}"
        raise ValueError(f"{name} has more than {limit} slots, which is the limit. Shorten it.")
    return array


def read_file(path: Path, column: str | int | None, name: str) -> Successes:
    """Read a file with one value a line, one row, or a table that has `column`.

    Messages call the file `name`.
    """
    try:
        with path.open("rb") as file:
            content = file.read(limits.MAX_TRACE_FILE_BYTES + 1)
    except OSError as error:
        fix = "Give the path of a text file."
        raise ValueError(f"{name} cannot be read ({error.strerror}). {fix}") from None
    if len(content) > limits.MAX_TRACE_FILE_BYTES:
        limit = format_bytes(limits.MAX_TRACE_FILE_BYTES)
        raise ValueError(
            f"{name} is larger than {limit}, which is the limit. Keep only one column."
        )
    text = decode(content)
    if "\0" in text:
        raise ValueError(f"{name} is not a text file. Save it as CSV.")
    try:
        return _within_limit(_read_text(text, column), "")
    except csv.Error as error:
        raise ValueError(f"{name} cannot be read as CSV ({error}). Remove its quotes.") from None
    except ValueError as error:
        raise ValueError(f"{name}{error}") from None


def read_array(values: Any) -> Successes:
    """Read a sequence or an array of 0 and 1, or of booleans. One row or one column also serves."""
    try:
        array = np.asarray(values)
        array = array if array.dtype == bool else array.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"is neither a file nor an array of numbers. {_VALUES}") from None
    if not array.size or not array.ndim or max(array.shape) != array.size:
        raise ValueError(f"has the shape {list(array.shape)}. Give one value for each slot.")
    array = array.ravel()
    wrong = np.flatnonzero((array != 0) & (array != 1))
    if len(wrong):
        raise ValueError(f"has {array[wrong[0]]:g} at position {wrong[0]}. {_VALUES}")
    return _within_limit(array, "the array")
