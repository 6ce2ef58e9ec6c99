"""Measure and wrap the text of a figure, which may hold math between dollar signs.

Labels, titles and footnotes are typeset by Matplotlib's mathtext. A name that a user chose must
go through `literal` before it becomes part of one.
"""

import re

from matplotlib.mathtext import MathTextParser

LETTER_INCHES = 0.066  # the usual width of a letter
_MATH = re.compile(r"(?<!\\)\$.+?(?<!\\)\$")
# Removing this leaves one letter for each symbol, also for a command such as \lambda.
_MARKUP = re.compile(r"\\[a-zA-Z]+(?=[a-zA-Z])|[$_^{}]")
_UNBREAKABLE_SPACE = "\0"  # It stands in for a space within math, or around "=".


def literal(text: str) -> str:
    """Escape the dollar signs, so that the text is shown as typed."""
    return text.replace("$", r"\$")


def is_valid_math(text: str) -> bool:
    """Whether Matplotlib can typeset what the text has between dollar signs."""
    try:
        for line in text.split("\n"):
            MathTextParser("path").parse(line)
    except ValueError:
        return False
    return True


def letters(text: str) -> int:
    """About how many letters wide the text is once it is typeset.

    >>> letters("$p_{11}$ = 1")
    7
    """
    return len(_MATH.sub(lambda math: _MARKUP.sub("", math[0]), text))


def with_note(label: str, note: str) -> str:
    """Add a note to an axis label, inside the brackets of its unit if it has one.

    >>> with_note("Age (slots)", "log scale"), with_note("Weight", "log scale")
    ('Age (slots, log scale)', 'Weight (log scale)')
    """
    if not note:
        return label
    if re.search(r"\s\([^()]*\)$", label):
        return f"{label[:-1]}, {note})"
    return f"{label} ({note})"


def _filled(parts: list[str], max_letters: int) -> list[str]:
    """Join the parts with spaces, into lines that are as full as they can be."""
    lines = parts[:1]
    for part in parts[1:]:
        if letters(f"{lines[-1]} {part}") <= max_letters:
            lines[-1] += f" {part}"
        else:
            lines.append(part)
    return lines


def wrapped(text: str, inches: float) -> str:
    """Break text into few lines of about this length, between phrases where that costs no line."""
    max_letters = max(8, int(inches / LETTER_INCHES))
    text = _MATH.sub(lambda math: math[0].replace(" ", _UNBREAKABLE_SPACE), text)
    text = text.replace(" = ", f"{_UNBREAKABLE_SPACE}={_UNBREAKABLE_SPACE}")
    lines: list[str] = []
    for paragraph in text.split("\n"):
        by_word = _filled(paragraph.split(" "), max_letters)
        # A phrase ends after a comma or a semicolon outside brackets, or before a bracket.
        phrases = re.split(r"(?<=[,;]) (?![^(]*\))| (?=\()", paragraph)
        parts = [part for phrase in phrases for part in _filled(phrase.split(" "), max_letters)]
        by_phrase = _filled(parts, max_letters)
        lines += by_phrase if len(by_phrase) <= len(by_word) else by_word
    return "\n".join(filter(None, lines)).replace(_UNBREAKABLE_SPACE, " ")
