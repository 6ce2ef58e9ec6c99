"""Read the single values of a config, such as numbers and names, and say what is wrong with one.

A reader raises `ValueError`. Its message has no subject, as in "is a list", because the path of the
key is put in front of it later. A type such as `Number` attaches a reader to a pydantic field.
"""

import difflib
import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from decimal import Decimal
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, ValidationError

from aoi_jax.errors import InputError

KeyPath = tuple[Any, ...]  # the keys (text) and list positions (int) that lead to a value

PROBABILITY_TOLERANCE = 1e-6  # allows for the error of arithmetic, even in float32
_MAX_ROUNDING_OF_A_SUM = 0.02  # Beyond it, a long row may as well lack an entry.
_NOISE = 1e-12  # is more than the error of arithmetic in float64
_MAX_QUOTED_LENGTH = 40  # of a bad value that a message repeats
_MAX_QUOTED_NAME_LENGTH = 50
_MAX_NAME_LENGTH = 40
_MAX_LABEL_LENGTH = 80
_MAX_INTEGER = 2**1000  # a little below the largest float, to which an integer may be converted
_NAME = re.compile(rf"[^\W_][\w -]{{0,{_MAX_NAME_LENGTH - 1}}}")
_NUMBER_WITH_COMMA = re.compile(r"[-+]?[\d.]*\d,[\d,.]+([eE][-+]?\d+)?")
_WORDS_FOR_BOUNDS = {"ge": "at least", "gt": "more than", "le": "at most", "lt": "less than"}


class BadKey(ValueError):
    """A problem with one key. `path` leads to that key from the mapping that is being checked."""

    def __init__(self, key: str | KeyPath, message: str) -> None:
        super().__init__(message)
        self.path = key if isinstance(key, tuple) else (key,)


class UnknownKey(BadKey):
    """A key that the schema does not have, most likely because it is misspelt."""


class BadUser(BadKey, InputError):
    """A problem with a user that shows only as its system is built. `path` starts at the top.

    Its text names the key, in case no caller adds the file and the line.
    """

    def __init__(self, path: KeyPath, problem: str) -> None:
        super().__init__(path, f"{'.'.join(map(str, path))}: {problem}")
        self.problem = problem


def suggest(word: object, known: Iterable[str]) -> str:
    """Return a sentence that suggests the nearest known word, or lists all if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Use one of: {', '.join(by_lower_case.values())}."


def refuse_unknown(keys: Iterable[Any], known: list[str]) -> None:
    for key in keys:
        if key not in known:
            raise UnknownKey(str(key), f"unknown key. {suggest(key, known)}")


def shortened(value: object) -> str:
    """Return the start of a value's text, so that a message that repeats it stays short."""
    return str(value)[:_MAX_QUOTED_LENGTH]


def explain(error: ValidationError) -> tuple[KeyPath, str]:
    """Return the path to the first problem that pydantic found, and a message in our own words."""
    problem = error.errors(include_url=False)[0]
    # pydantic adds "[key]" to the path if the problem is with a mapping's key and not its value.
    path = tuple(part for part in problem["loc"] if part != "[key]")
    context = problem.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, ValueError):  # one of our own checks raised it
        return path + getattr(cause, "path", ()), str(cause)
    if problem["type"] == "missing":
        return path, "is missing. Add it."
    for bound, words in _WORDS_FOR_BOUNDS.items():
        if bound in context:
            limit = f"{words} {context[bound]:,.12g}"
            return path, f"{problem['input']} is out of range. Make it {limit}."
    # For example, "Input should be a valid dictionary" becomes "Write a mapping".
    fix = problem["msg"].replace("Input should be", "Write").replace("dictionary", "mapping")
    return path, f"{shortened(problem['input'])} cannot be used here. {fix.replace('valid ', '')}."


def keyword(word: object) -> str:
    """Return the standard spelling of a word such as a user's kind or a policy's name.

    >>> keyword(" Max-Weight")
    'max_weight'
    """
    return re.sub(r"[-\s]", "_", str(word).strip().lower())


def read_number(value: Any) -> float | int:
    """Return a finite number, from a number or from text such as `5e5`."""
    if isinstance(value, str):
        value = _parse_number(value)
    if value is None:
        raise ValueError("has no value. Write a number after the colon, or remove the key.")
    if isinstance(value, list | tuple):
        raise ValueError("is a list. Write one number here, and put lists under 'sweep'.")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{shortened(value)} is not a number. Write one, like 5 or 0.9.")
    if isinstance(value, numbers.Integral) and abs(int(value)) < _MAX_INTEGER:
        return int(value)
    if isinstance(value, numbers.Integral) or not math.isfinite(value):
        raise ValueError("is NaN or infinite. Write a finite number.")
    return float(value) + 0.0  # adding zero turns -0.0 into 0.0


def _parse_number(text: str) -> float | int:
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    if _NUMBER_WITH_COMMA.fullmatch(text):
        raise ValueError(
            f"'{text}' has a comma. Write decimals with a point (0.9), and thousands "
            "without a separator (500000)."
        )
    if text.endswith("%"):
        raise ValueError(f"'{text}' is a percentage. Write a share, such as 0.01 for 1%.")
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise ValueError(
            f"{shortened(text)!r} is not a number. Write one, like 5 or 0.9."
        ) from None


def read_whole_number(value: Any) -> int:
    """Return an int from anything that `read_number` takes, so `5e5` is allowed."""
    number = read_number(value)
    if number != int(number):
        fix = f"Write {math.floor(number)} or {math.ceil(number)}."
        raise ValueError(f"{number} is not a whole number. {fix}")
    return int(number)


def read_name(value: Any) -> str:
    """Return a user's name. It must be plain, since it goes into columns, dimensions and paths."""
    name = str(value).strip()
    if not _NAME.fullmatch(name):
        raise ValueError(
            f"{name[:_MAX_QUOTED_NAME_LENGTH]!r} cannot be a name. Start with a letter or digit, "
            f"and use at most {_MAX_NAME_LENGTH} letters, digits, spaces, '_' and '-'."
        )
    return name


def read_label(value: Any) -> str:
    """Return a label for a policy or for part of a figure, which is any short line of text."""
    label = str(value).strip()
    is_one_short_line = label.isprintable() and 0 < len(label) <= _MAX_LABEL_LENGTH
    if isinstance(value, Mapping | list) or not is_one_short_line:
        fix = f"Write one line of at most {_MAX_LABEL_LENGTH} characters, in quotes."
        raise ValueError(f"{label[:_MAX_QUOTED_NAME_LENGTH]!r} cannot be a label. {fix}")
    return label


def without_rounding_error(value: float) -> float:
    """Round a computed value to 14 digits, so that it equals the one that a user would type.

    >>> without_rounding_error(0.1 + 0.2)
    0.3
    """
    return float(f"{value:.14g}")


def as_text(value: Any, number_format: str) -> str:
    """Format a swept value. That of a policy's option may be a word, which is left as it is."""
    return value if isinstance(value, str) else format(value, number_format)


def _check_probability(value: float) -> float:
    """Arithmetic can leave a probability just outside its range, as in 1 - 0.9 - 0.1."""
    if not -PROBABILITY_TOLERANCE <= value <= 1 + PROBABILITY_TOLERANCE:
        raise ValueError(f"{value:.8g} is not a probability. Write a number from 0 to 1.")
    return min(max(value, 0.0), 1.0)


def rounding_errors(probabilities: Iterable[float]) -> list[float]:
    """Return how far printing may have moved each entry of a row, apart from its zeros.

    The row may have been printed to a number of decimals, or of significant digits. Trailing zeros
    are lost, so the longest entry shows how many. At least 2 decimals, or 3 digits, are assumed.

    >>> rounding_errors([0.5, 0.167, 0.333, 0])
    [0.0005, 0.0005, 0.0005]
    """
    entries = [Decimal(str(entry)) for entry in probabilities if entry > _NOISE]
    digits = max([3, *(len(entry.as_tuple().digits) for entry in entries)])
    decimals = max([2, *(-int(entry.as_tuple().exponent) for entry in entries)])
    return [10.0 ** max(-decimals, entry.adjusted() + 1 - digits) / 2 for entry in entries]


def check_sum_is_one(path: KeyPath, probabilities: Collection[float]) -> None:
    """Refuse a row that is further off than its rounding explains. Its users rescale any other."""
    total = math.fsum(probabilities)
    error = abs(total - 1)
    if error <= PROBABILITY_TOLERANCE + _NOISE:
        return
    if error > min(sum(rounding_errors(probabilities)) - _NOISE, _MAX_ROUNDING_OF_A_SUM + _NOISE):
        raise BadKey(path, f"sums to {total:.8g}. Make it sum to 1.")


def non_empty_list(example: str, items: str = "numbers") -> BeforeValidator:
    """Return a validator that refuses anything but a non-empty list, and then shows `example`."""

    def check(written: Any) -> Any:
        if not isinstance(written, list | tuple) or not written:
            raise ValueError(f"must be a list of {items}. Write for example {example}.")
        return written

    return BeforeValidator(check)


def one_of(*words: str) -> BeforeValidator:
    """Return a validator that takes these words, in any spelling that `keyword` understands."""

    def check(written: Any) -> str:
        if keyword(written) not in words:
            choices = f"{', '.join(words[:-1])} or {words[-1]}"
            raise ValueError(f"{shortened(written)!r} cannot be used. Write {choices}.")
        return keyword(written)

    return BeforeValidator(check)


Number = Annotated[float, BeforeValidator(read_number)]
WholeNumber = Annotated[int, BeforeValidator(read_whole_number)]
Probability = Annotated[Number, AfterValidator(_check_probability)]
Name = Annotated[str, BeforeValidator(read_name)]
