"""Remember where a config came from, so that an error can name its file and line."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import ValidationError

from aoi_jax.config.paths import Location
from aoi_jax.config.schema.values import BadKey, BadUser, KeyPath, explain
from aoi_jax.config.yaml_text import Lines
from aoi_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Origin:
    """The source of a config. It makes the errors that point into that source."""

    name: str  # the file or bundled config as the user typed it, or "config" for a dict
    lines: Lines
    overridden: tuple[Location, ...] = ()  # the places that overrides have set
    file: str = ""  # the absolute path, or empty for a dict

    def error(self, path: str | KeyPath, message: str) -> InputError:
        """Return an error that reads like `my.yaml:7: sweep.V[1]: MESSAGE`."""
        path = (path,) if isinstance(path, str) else path
        dotted = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path)
        where = self._where(tuple(map(str, path)))
        return InputError(f"{where}: {dotted.lstrip('.') or 'top level'}: {message}")

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Within this context, turn a `BadKey` or a pydantic error into an `InputError`."""
        try:
            yield
        except ValidationError as error:
            raise self.error(*explain(error)) from None
        except BadUser as error:
            raise self.error(error.path, error.problem) from None
        except BadKey as error:
            raise self.error(error.path, str(error)) from None

    def _where(self, location: Location) -> str:
        """Return the config's name, with the line of a location if that is known."""
        # A line would mislead if an override set this place, one inside it or one around it.
        if any(_one_contains_the_other(location, other) for other in self.overridden):
            return f"{self.name} (as overridden)"
        # A missing key has no line, so the nearest key around it stands in.
        for end in reversed(range(len(location) + 1)):
            if location[:end] in self.lines:
                return f"{self.name}:{self.lines[location[:end]]}"
        return self.name


def _one_contains_the_other(first: Location, second: Location) -> bool:
    return first[: len(second)] == second[: len(first)]
