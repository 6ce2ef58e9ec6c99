"""Where a config came from, so that an error can point at its file and line."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pydantic import ValidationError

from aoi_jax.config.paths import Location
from aoi_jax.config.schema.values import BadKey, explain
from aoi_jax.config.yaml_text import Lines
from aoi_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Origin:
    name: str
    lines: Lines
    overridden: tuple[Location, ...] = ()
    file: str = ""  # in full, since `name` is as typed

    def error(self, path: str | tuple[Any, ...], message: str) -> InputError:
        path = (path,) if isinstance(path, str) else path
        keys, where = tuple(map(str, path)), self.name
        for end in range(len(keys) + 1):
            if keys[:end] in self.lines:
                where = f"{self.name}:{self.lines[keys[:end]]}"
        if any(keys[: len(place)] == place[: len(keys)] for place in self.overridden):
            where = f"{self.name} (as overridden)"
        dotted = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path)
        return InputError(f"{where}: {dotted.lstrip('.') or 'top level'}: {message}")

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Turn a fault in some key into an `InputError` that points here."""
        try:
            yield
        except ValidationError as error:
            raise self.error(*explain(error)) from None
        except BadKey as error:
            raise self.error(error.path, str(error)) from None
