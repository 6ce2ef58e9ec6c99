"""Find the line of a researcher's own code that caused an error, and quote it in a message."""

import linecache
import sysconfig
import traceback
from pathlib import Path

_MAX_QUOTED_CODE_CHARACTERS = 80
_MAX_QUOTED_ERROR_CHARACTERS = 160
# Code is not the user's if its file name starts with one of these: the folders of Python and its
# installed packages, that of aoi_jax, and the names of code that has no file.
_LIBRARY_PREFIXES = (
    *sysconfig.get_paths().values(),
    str(Path(__file__).parents[1]),
    "<frozen",
    "<string",
)


def is_user_file(file: str) -> bool:
    return not file.startswith(_LIBRARY_PREFIXES)


def describe_line(file: str, line: int | None) -> str:
    """Describe a line of code by its place, such as `mine.py:7`, and its text if that is known."""
    place = f"{Path(file).name}:{line}"
    text = linecache.getline(file, line or 0).strip()
    return f"{place} `{text[:_MAX_QUOTED_CODE_CHARACTERS]}`" if text else place


def user_line(error: BaseException) -> tuple[str, int | None] | None:
    """Return the file and number of the user's last line in an error's traceback, if it has one."""
    if isinstance(error, SyntaxError) and error.filename:
        return error.filename, error.lineno
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if is_user_file(frame.filename):
            return frame.filename, frame.lineno
    return None


def one_line_summary(error: BaseException) -> str:
    """Return an error's type and the first line of its message, without a final full stop."""
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:_MAX_QUOTED_ERROR_CHARACTERS].rstrip('.')}"
