"""The kinds of value that a config holds, and how each is checked."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

import pydantic
from pydantic import AfterValidator, BeforeValidator, ValidationError


class BadKey(ValueError):
    """A fault that belongs to a key below the mapping being checked."""

    def __init__(self, key: str | tuple[Any, ...], message: str) -> None:
        super().__init__(message)
        self.path = key if isinstance(key, tuple) else (key,)


class UnknownKey(BadKey):
    """Most likely a misspelt one."""


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Use one of: {', '.join(by_lower_case.values())}."


def refuse_unknown(keys: Iterable[Any], known: list[str]) -> None:
    for key in keys:
        if key not in known:
            raise UnknownKey(str(key), f"unknown key. {suggest(key, known)}")


def keyword(word: object) -> str:
    """Names of kinds and policies ignore case, and take a hyphen or space for an underscore."""
    return re.sub(r"[-\s]", "_", str(word).strip().lower())


def read_number(value: Any) -> float | int:
    """A finite number, from a number or from text such as `5e5`."""
    if isinstance(value, str):
        text = value.strip().replace("\N{MINUS SIGN}", "-")
        if re.fullmatch(r"[-+]?[\d.]*\d,[\d,.]+([eE][-+]?\d+)?", text):
            raise ValueError(
                f"'{text}' has a comma. Write decimals with a point (0.9), and thousands "
                "without a separator (500000)."
            )
        try:
            value = int(text) if text.isdigit() else float(text)
        except ValueError:
            raise ValueError(f"{text[:40]!r} is not a number. Write one, like 5 or 0.9.") from None
    if value is None:
        raise ValueError("has no value. Write a number after the colon, or remove the key.")
    if isinstance(value, list | tuple):
        raise ValueError("is a list. Write one number here, and put lists under 'sweep'.")
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{str(value)[:40]} is not a number. Write one, like 5 or 0.9.")
    if isinstance(value, numbers.Integral) and abs(int(value)) < 2**1000:
        return int(value)
    if isinstance(value, numbers.Integral) or not math.isfinite(value):
        raise ValueError("is NaN or infinite. Write a finite number.")
    return float(value) + 0.0  # turns -0.0 into 0.0


def read_whole_number(value: Any) -> int:
    number = read_number(value)
    if number != int(number):
        raise ValueError(f"{number} is not a whole number. Write {math.floor(number)} or the next.")
    return int(number)


def read_name(value: Any) -> str:
    """Users' names end up in columns, dimensions and dotted paths, so they stay plain."""
    name = str(value).strip()
    if not re.fullmatch(r"[^\W_][\w -]{0,39}", name):
        raise ValueError(
            f"{name[:50]!r} cannot be a name. Start with a letter or digit, and use at most 40 "
            "letters, digits, spaces, '_' and '-'."
        )
    return name


def read_label(value: Any) -> str:
    label = str(value).strip()
    if isinstance(value, Mapping | list) or not label.isprintable() or not 0 < len(label) <= 80:
        mend = "Write one line of at most 80 characters, in quotes."
        raise ValueError(f"{label[:50]!r} cannot be a label. {mend}")
    return label


def as_text(value: Any, form: str) -> str:
    """A swept value, which for a policy's option may be a word."""
    return value if isinstance(value, str) else format(value, form)


_BOUNDS = {"ge": "at least", "gt": "more than", "le": "at most", "lt": "less than"}


def explain(error: ValidationError) -> tuple[tuple[Any, ...], str]:
    """The path to the first fault, and what is wrong there, in our own words."""
    fault = error.errors(include_url=False)[0]
    path = tuple(part for part in fault["loc"] if part != "[key]")
    context = fault.get("ctx", {})
    if isinstance(cause := context.get("error"), ValueError):
        return path + getattr(cause, "path", ()), str(cause)
    if fault["type"] == "missing":
        return path, "is missing. Add it."
    for bound, words in _BOUNDS.items():
        if bound in context:
            limit = f"{words} {context[bound]:,.12g}"
            return path, f"{fault['input']} is out of range. Make it {limit}."
    wanted = fault["msg"].replace("Input should be", "Write").replace("dictionary", "mapping")
    return path, f"{str(fault['input'])[:40]} cannot be used here. {wanted.replace('valid ', '')}."


def _check_probability(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"{value:g} is not a probability. Write a number from 0 to 1.")
    return value


def listed(example: str) -> BeforeValidator:
    """Asks for a list that is not empty."""

    def check(given: Any) -> Any:
        if not isinstance(given, list | tuple) or not given:
            raise ValueError(f"must be a list of numbers. Write for example {example}.")
        return given

    return BeforeValidator(check)


def one_of(*words: str) -> BeforeValidator:
    def check(given: Any) -> str:
        if keyword(given) not in words:
            raise ValueError(f"{str(given)[:40]!r} cannot be used. Write {' or '.join(words)}.")
        return keyword(given)

    return BeforeValidator(check)


Number = Annotated[float, BeforeValidator(read_number)]
WholeNumber = Annotated[int, BeforeValidator(read_whole_number)]
Probability = Annotated[Number, AfterValidator(_check_probability)]
Name = Annotated[str, BeforeValidator(read_name)]


class Section(pydantic.BaseModel):
    """A mapping in a config: frozen, and strict about its keys."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, cls):
            return given
        known = cls.keys()
        if not isinstance(given, Mapping):
            raise ValueError(f"must be a mapping. Write 'key: value' with: {', '.join(known)}.")
        refuse_unknown(given, known)
        return dict(given)

    @classmethod
    def keys(cls) -> list[str]:
        return list(cls.model_fields)

    @classmethod
    def family(cls) -> list[type[Self]]:
        """This class and all that derive from it, each before its own subclasses."""
        return [cls, *(member for child in cls.__subclasses__() for member in child.family())]

    @classmethod
    def family_keys(cls) -> list[str]:
        return list(dict.fromkeys(key for member in cls.family() for key in member.keys()))

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """Check a mapping as the first class of the family that has all of its keys."""
        refuse_unknown(given, cls.family_keys())
        for member in cls.family():
            if set(given) <= set(member.keys()):
                return member.model_validate(given)
        raise ValueError(f"has keys that do not go together: {', '.join(given)}. Remove some.")
