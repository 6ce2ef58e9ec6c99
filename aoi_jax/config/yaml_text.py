"""Read YAML 1.2 as people save it, within limits, and remember the line of each key."""

import codecs
import itertools
import re
import warnings
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, events, nodes
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from aoi_jax.config import limits
from aoi_jax.config.units import format_bytes
from aoi_jax.errors import InputError

Lines = dict[tuple[str, ...], int]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECIMAL_COMMA = (
    "looks like a decimal comma. Write decimals with a point (0.9), and put a space after each"
    " comma between values."
)


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        mend = "Give the path of a YAML file."
        raise InputError(f"{path}: cannot be read ({error.strerror}). {mend}") from None
    if len(content) > limits.FILE_BYTES:
        raise InputError(
            f"{path}: is larger than {format_bytes(limits.FILE_BYTES)}, the limit for a config. "
            "Use 'count' for many users, and ranges for long axes."
        )
    encoding = next((own for mark, own in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in content[:2]:  # YAML's rule for UTF-16 without a mark
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    text = content.decode(encoding, errors="replace")
    # A legacy code page is ambiguous, which does no harm in a comment.
    for number, line in enumerate(text.splitlines(), 1):
        if "\N{REPLACEMENT CHARACTER}" in re.split(r"(?:^|\s)#", line)[0]:
            raise InputError(f"{path}:{number}: is not UTF-8 or UTF-16 text. Save it as UTF-8.")
    return text.replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")


def _check_size(text: str, name: str) -> None:
    """Count values with aliases expanded, without expanding any."""
    sizes: dict[str, int] = {}
    open_collections: list[tuple[str | None, int]] = []
    total = 0
    for event in YAML(typ="safe", pure=True).parse(text):
        where = f"{name}:{event.start_mark.line + 1}"
        if isinstance(event, events.AliasEvent):
            if any(event.anchor == anchor for anchor, _ in open_collections):
                raise InputError(f"{where}: *{event.anchor} refers to itself. Remove the alias.")
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, events.CollectionStartEvent):
            open_collections.append((event.anchor, total))
            total += 1
        elif isinstance(event, events.CollectionEndEvent):
            anchor, before = open_collections.pop()
            sizes[anchor or ""] = total - before
        elif isinstance(event, events.ScalarEvent):
            total += 1
        if len(open_collections) > limits.YAML_DEPTH:
            raise InputError(f"{where}: is nested more than {limits.YAML_DEPTH} deep. Flatten it.")
        if total > limits.YAML_VALUES:
            most = f"{limits.YAML_VALUES:,} values"
            raise InputError(f"{where}: aliases expand to more than {most}. Use fewer.")


def _split_number(first: nodes.Node, second: nodes.Node) -> bool:
    """Whether YAML read two values where a person may have meant one, as in `0,9`."""
    return (
        all(isinstance(node, nodes.ScalarNode) and not node.style for node in (first, second))
        and re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", f"{first.value},{second.value}") is not None
        and second.start_mark.index == first.end_mark.index + 1
    )


def _survey(node: nodes.Node, path: tuple[str, ...], name: str, lines: Lines) -> None:
    """Note each key's line, and refuse what YAML would silently misread."""

    def fault(at: nodes.Node, keys: tuple[str, ...], message: str) -> InputError:
        where = f"{name}:{at.start_mark.line + 1}"
        return InputError(f"{where}: {'.'.join(keys) or 'top level'}: {message}")

    if len(path) > limits.YAML_DEPTH:
        raise fault(node, path[:3], f"is nested more than {limits.YAML_DEPTH} deep. Flatten it.")
    if isinstance(node, nodes.SequenceNode):
        pairs = list(itertools.pairwise(node.value))
        spaced = any(second.start_mark.index > first.end_mark.index + 1 for first, second in pairs)
        for first, second in pairs:
            # `[0,1,5]` is a plain list; `[0,5, 0,7]` and `[100,000]` are not.
            if _split_number(first, second) and (spaced or re.match(r"0\d", second.value)):
                raise fault(first, path, f"'{first.value},{second.value}' {_DECIMAL_COMMA}")
        for position, item in enumerate(node.value):
            lines[(*path, str(position))] = item.start_mark.line + 1
            _survey(item, (*path, str(position)), name, lines)
    elif isinstance(node, nodes.MappingNode):
        for (key, value), (next_key, next_value) in itertools.pairwise(node.value):
            if _split_number(value, next_key) and next_value.value == "":
                number = f"'{value.value},{next_key.value}'"
                raise fault(value, (*path, str(key.value)), f"{number} {_DECIMAL_COMMA}")
        for key, value in node.value:
            if not isinstance(key, nodes.ScalarNode):
                raise fault(key, path, "has a list or mapping as a key. Use a plain name.")
            here = (*path, key.value.strip())
            if here in lines:
                first_given = f"first given on line {lines[here]}"
                raise fault(key, here, f"duplicate key, {first_given}. Remove one.")
            lines[here] = key.start_mark.line + 1
            _survey(value, here, name, lines)


def parse(text: str, name: str) -> tuple[Any, Lines]:
    """The value, and the line of each path of keys in it."""
    lines: Lines = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ruamel's advice on style
            _check_size(text, name)
            yaml = YAML(typ="safe", pure=True)
            root = yaml.compose(text)
            if root is None:
                return None, lines
            _survey(root, (), name, lines)
            return yaml.constructor.construct_document(root), lines
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        problem = " ".join(filter(None, (error.context, error.problem)))
        where, mend = f"{name}:{mark.line + 1}", "Check the indentation, colons and brackets there."
        mend = "Indent with spaces, not tabs." if "\\t" in problem else mend
    except InputError:
        raise
    except (YAMLError, ValueError, KeyError, TypeError, AssertionError) as error:
        problem = str(error).partition("\n")[0][:100]
        where, mend = name, "Give a plain text file of 'key: value' lines."
    raise InputError(f"{where}: is not valid YAML: {problem}. {mend}")
