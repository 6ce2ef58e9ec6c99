"""Notice a test of `action` against a name that is none of the model's, as in `action == "sned"`.

Such a test is never true, and Python raises no error. So a model's methods get their `action` as a
subclass of `str`, which looks at what it is compared with.
"""

import difflib
import inspect
import re
from collections.abc import Iterable, Iterator, Sequence
from types import FrameType
from typing import Any, Self

from aoi_jax.config.code_lines import is_user_file
from aoi_jax.config.schema.values import shortened, suggest
from aoi_jax.model.user_model import IDLE, UserModel
from aoi_jax.usercode.named_values import named_by, named_in_code

_MISSPELLING_SIMILARITY = 0.7


class UnknownAction(Exception):
    """A method tested its action against a name that no action has."""


def _texts_in(value: Any) -> Iterator[str]:
    """Yield a text, or those in nested collections. Of a dict, only the keys count."""
    if isinstance(value, str):
        yield str(value)
    elif isinstance(value, tuple | list | set | frozenset | dict):
        for item in value:
            yield from _texts_in(item)


def _without_digits(name: str) -> str:
    return re.sub(r"\d+", "", name)


def _resembles(name: str, others: Iterable[str]) -> bool:
    lowered = [other.lower() for other in others]
    return bool(difflib.get_close_matches(name.lower(), lowered, 1, _MISSPELLING_SIMILARITY))


class ActionName(str):
    """An action's name, which raises `UnknownAction` if it is tested against a misspelt one."""

    _model: UserModel
    _names: tuple[str, ...]

    @classmethod
    def of(cls, model: UserModel, name: str, ways_to_send: Sequence[str]) -> Self:
        action = cls(name)
        action._model, action._names = model, (IDLE, *ways_to_send)
        return action

    def __eq__(self, other: object) -> bool:
        if type(other) in (int, bool) or (type(other) is str and not self._is_known(other)):
            self._refuse(other)
        return str(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        frame = inspect.currentframe()
        if frame and frame.f_back:
            self._check_collections(frame.f_back)
        return hash(str(self))

    def __contains__(self, part: Any) -> bool:
        self._check_parts(part)
        return part in str(self)

    def startswith(self, prefix: Any, *limits: Any) -> bool:
        self._check_parts(prefix)
        return str(self).startswith(prefix, *limits)

    def endswith(self, suffix: Any, *limits: Any) -> bool:
        self._check_parts(suffix)
        return str(self).endswith(suffix, *limits)

    def _refuse(self, name: Any) -> None:
        raise UnknownAction(
            f"it tests for the action {shortened(name)!r}, which is none of its own."
            f" {suggest(str(name), self._names)}"
        )

    def _declared(self) -> set[str]:
        """Return the texts that `actions` names, here or in a parent class.

        With other fields, or in that parent, they may be actions, and a method may test for them.
        """
        methods = [vars(parent).get("actions") for parent in type(self._model).__mro__]
        named = named_by(methods, self._model)
        return {text for each in named for text in _texts_in(each.value)}

    def _is_known(self, name: str) -> bool:
        if name in self._names or name in (declared := self._declared()):
            return True
        # `actions` may number its names, and make more of them for other fields.
        if _without_digits(name) in map(_without_digits, set(self._names) - declared - {IDLE}):
            return name != _without_digits(name)
        # A field may name an action, or hold a text such as "none".
        is_field = name in _texts_in(list(vars(self._model).values()))
        return is_field and not _resembles(name, self._names)

    def _check_parts(self, parts: Any) -> None:
        for part in _texts_in(parts):
            if not any(part in name for name in (*self._names, *self._declared())):
                self._refuse(part)

    def _check_collections(self, frame: FrameType) -> None:
        """Check a lookup in a set or a dict, which compares nothing if the action is not in it.

        It is refused if its statement names a text that resembles the action, and not the action.
        """
        if not is_user_file(frame.f_code.co_filename):
            return
        first, last, *_ = list(frame.f_code.co_positions())[frame.f_lasti // 2]
        named = named_in_code(frame.f_code, frame.f_globals | frame.f_locals)
        lines = range(first or 0, (last or 0) + 1)
        values = [each.value for each in named if each.location[1] in lines]
        texts = set(_texts_in([value for value in values if not isinstance(value, ActionName)]))
        for text in sorted(texts) if str(self) not in texts else ():
            if _resembles(text, [str(self)]) and not self._is_known(text):
                self._refuse(text)
