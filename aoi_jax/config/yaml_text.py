"""Read and parse YAML 1.2 within limits on its size, and note the line of each key.

Only YAML's safe loader is used, so a config file cannot run code.
"""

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

Lines = dict[tuple[str, ...], int]  # from the keys that lead to a value, to its line number

TOO_DEEP = f"is nested more than {limits.MAX_YAML_DEPTH} deep. Flatten it."
KEYS_SHOWN_IF_TOO_DEEP = 3  # the whole path would swamp the message

_DECIMAL_COMMA = (
    "looks like a decimal comma. Write decimals with a point (0.9), and put a space after each"
    " comma between values."
)


def read_text(path: Path) -> str:
    """Return the text of a file in UTF-8, with its no-break spaces made plain."""
    try:
        with path.open("rb") as file:
            content = file.read(limits.MAX_FILE_BYTES + 1)
    except OSError as error:
        fix = "Give the path of a YAML file."
        raise InputError(f"{path}: cannot be read ({error.strerror}). {fix}") from None
    if len(content) > limits.MAX_FILE_BYTES:
        raise InputError(
            f"{path}: is larger than {format_bytes(limits.MAX_FILE_BYTES)}, the limit for a "
            "config. Use 'count' for many users, and ranges for long axes."
        )
    try:
        return content.decode("utf-8-sig").replace("\N{NO-BREAK SPACE}", " ")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}:{line}: is not UTF-8 text. Save it as UTF-8.") from None


def parse(text: str, name: str) -> tuple[Any, Lines]:
    """Return the value that YAML text holds, and the line of each key and list item in it.

    Error messages begin with `name`, which says where the text came from.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # ruamel warns about matters of style
            return _parse(text, name)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        where = f"{name}:{mark.line + 1}"
        problem = " ".join(filter(None, (error.context, error.problem)))
        if "\\t" in problem:
            fix = "Indent with spaces, not tabs."
        else:
            fix = "Check the indentation, colons and brackets there."
    except InputError:  # it is a ValueError, but already has its message
        raise
    except (YAMLError, ValueError, KeyError, TypeError, AssertionError) as error:
        where = name
        problem = str(error).partition("\n")[0][:100]
        fix = "Give a plain text file of 'key: value' lines, saved as UTF-8."
    raise InputError(f"{where}: is not valid YAML: {problem}. {fix}")


def _parse(text: str, name: str) -> tuple[Any, Lines]:
    _check_size(text, name)
    yaml = YAML(typ="safe", pure=True)
    root = yaml.compose(text)  # a tree of nodes, which know their positions in the text
    if root is None:
        return None, {}
    inspector = _NodeInspector(name)
    inspector.visit(root, ())
    return yaml.constructor.construct_document(root), inspector.lines


def _check_size(text: str, name: str) -> None:
    """Refuse text that is nested too deeply, or that holds too many values.

    Aliases of aliases let a short file stand for billions of values. So this reads the parser's
    events and adds up the size of what each alias refers to, without building anything.
    """
    size_by_anchor: dict[str, int] = {}
    # For each list or mapping that has begun and not ended: its anchor, and the count before it.
    open_collections: list[tuple[str | None, int]] = []
    value_count = 0
    for event in YAML(typ="safe", pure=True).parse(text):
        where = f"{name}:{event.start_mark.line + 1}"
        if isinstance(event, events.AliasEvent):
            if any(event.anchor == anchor for anchor, _ in open_collections):
                raise InputError(f"{where}: *{event.anchor} refers to itself. Remove the alias.")
            value_count += size_by_anchor.get(event.anchor, 1)
        elif isinstance(event, events.CollectionStartEvent):
            open_collections.append((event.anchor, value_count))
            value_count += 1
        elif isinstance(event, events.CollectionEndEvent):
            anchor, count_before = open_collections.pop()
            if anchor:
                size_by_anchor[anchor] = value_count - count_before
        elif isinstance(event, events.ScalarEvent):
            value_count += 1
        if len(open_collections) > limits.MAX_YAML_DEPTH:
            raise InputError(f"{where}: {TOO_DEEP}")
        if value_count > limits.MAX_YAML_VALUES:
            problem = f"aliases expand to more than {limits.MAX_YAML_VALUES:,} values."
            raise InputError(f"{where}: {problem} Use fewer.")


class _NodeInspector:
    """Walks a tree of YAML nodes to note each key's line.

    On the way it refuses duplicate keys, and decimal commas, which YAML would silently misread.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.lines: Lines = {}

    def visit(self, node: nodes.Node, path: tuple[str, ...]) -> None:
        if len(path) > limits.MAX_YAML_DEPTH:  # aliases can nest deeper than the text does
            raise self._error(node, path[:KEYS_SHOWN_IF_TOO_DEEP], TOO_DEEP)
        if isinstance(node, nodes.SequenceNode):
            self._visit_list(node, path)
        elif isinstance(node, nodes.MappingNode):
            self._visit_mapping(node, path)

    def _visit_list(self, node: nodes.Node, path: tuple[str, ...]) -> None:
        # `[0,1,5]` is a plain list. But `[0,5, 0,7]` has a space after only some of its commas,
        # and `[100,000]` has an item with a leading zero, so there the commas are inside numbers.
        pairs = list(itertools.pairwise(node.value))
        has_spaces = any(_characters_between(first, second) > 1 for first, second in pairs)
        for first, second in pairs:
            if _may_be_one_number(first, second) and (has_spaces or re.match(r"0\d", second.value)):
                raise self._error(first, path, f"'{first.value},{second.value}' {_DECIMAL_COMMA}")
        for position, item in enumerate(node.value):
            item_path = (*path, str(position))
            self.lines[item_path] = item.start_mark.line + 1
            self.visit(item, item_path)

    def _visit_mapping(self, node: nodes.Node, path: tuple[str, ...]) -> None:
        # YAML reads `{p: 0,9}` as `p: 0`, followed by a key `9` that has no value.
        for (key, value), (next_key, next_value) in itertools.pairwise(node.value):
            if _may_be_one_number(value, next_key) and next_value.value == "":
                number = f"'{value.value},{next_key.value}'"
                raise self._error(value, (*path, str(key.value)), f"{number} {_DECIMAL_COMMA}")
        for key, value in node.value:
            if not isinstance(key, nodes.ScalarNode):
                raise self._error(key, path, "has a list or mapping as a key. Use a plain name.")
            key_path = (*path, key.value.strip())
            if key_path in self.lines:
                problem = f"duplicate key, first given on line {self.lines[key_path]}."
                raise self._error(key, key_path, f"{problem} Remove one.")
            self.lines[key_path] = key.start_mark.line + 1
            self.visit(value, key_path)

    def _error(self, node: nodes.Node, path: tuple[str, ...], message: str) -> InputError:
        where = f"{self.name}:{node.start_mark.line + 1}"
        return InputError(f"{where}: {'.'.join(path) or 'top level'}: {message}")


def _may_be_one_number(first: nodes.Node, second: nodes.Node) -> bool:
    """Return whether YAML read two unquoted values where one may have been meant, as in `0,9`."""
    return (
        all(isinstance(node, nodes.ScalarNode) and not node.style for node in (first, second))
        and re.fullmatch(r"-?\d+,\d+([eE][-+]?\d+)?", f"{first.value},{second.value}") is not None
        and _characters_between(first, second) == 1
    )


def _characters_between(first: nodes.Node, second: nodes.Node) -> int:
    return second.start_mark.index - first.end_mark.index
