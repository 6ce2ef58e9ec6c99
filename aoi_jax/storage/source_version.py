"""Which source code of the package is running, so that edited code never reuses old results.

An editable install invites edits. `verified_source.txt` holds the hash of the source that is known
to reproduce the numbers in `tests/simulation/test_pinned.py`. That source shares stored results
with other releases. Any other source has keys of its own.
"""

import hashlib
import sys
import uuid
from pathlib import Path
from typing import Any

__version__ = "0.4.0"

_PACKAGE = Path(__file__).parents[1]
_VERIFIED = _PACKAGE / "verified_source.txt"


def _hash_of(file: Path) -> str:
    try:
        # Git may change the line ends when it checks a file out.
        return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    except OSError:
        return "unreadable"


def _files_by_module() -> dict[str, Path]:
    """Every module outside `report/`, whose tables and figures are made anew in every run."""
    files = {}
    for file in _PACKAGE.rglob("*.py"):
        parts = file.relative_to(_PACKAGE.parent).with_suffix("").parts
        # Editors leave files such as `.ipynb_checkpoints/step-checkpoint.py` behind.
        if parts[1] != "report" and all(part.isidentifier() for part in parts):
            files[".".join(parts).removesuffix(".__init__")] = file
    return files


class _Source:
    """The files as they were when the package was imported, and whether those are what runs."""

    def __init__(self) -> None:
        self.files = _files_by_module()
        self.hashes = {module: _hash_of(file) for module, file in self.files.items()}
        self.version = hashlib.sha256(repr(sorted(self.hashes.items())).encode()).hexdigest()[:32]
        self.verified = _VERIFIED.read_text("utf-8").strip() if _VERIFIED.exists() else ""
        self._checked_imports: dict[str, object] = {}

    def check_new_imports(self) -> None:
        """A module that is imported late, or reloaded, may have been edited in the meantime.

        The process then holds a mixture of two sources, which gets a version that no other has.
        """
        for module, file in list(self.files.items()):
            # Each import or reload gives the module a new `__spec__`.
            spec = getattr(sys.modules.get(module), "__spec__", None)
            if spec is not None and spec is not self._checked_imports.get(module):
                if _hash_of(file) != self.hashes.get(module):
                    self.version = uuid.uuid4().hex
                self._checked_imports[module] = spec


_source = _Source()


def running() -> str:
    """A hash of the source that this process runs."""
    _source.check_new_imports()
    return _source.version


def is_verified() -> bool:
    """Whether the running source is the one that `verified_source.txt` names."""
    return running() == _source.verified


def check_for_edits() -> list[Path]:
    """The files that were edited since the package was imported.

    If there are any, nobody can tell what runs, since a notebook may patch single functions. The
    process then gets a version that no other has.
    """
    _source.files |= _files_by_module()
    files = _source.files.items()
    edited = [file for module, file in files if _hash_of(file) != _source.hashes.get(module)]
    if edited:
        _source.version = uuid.uuid4().hex
    return edited


def record_as_verified() -> None:
    """For `make verify-source`, once `tests/simulation/test_pinned.py` has passed."""
    _VERIFIED.write_text(running() + "\n", "utf-8")


def is_built_in(class_or_function: Any) -> bool:
    return getattr(class_or_function, "__module__", "").startswith("aoi_jax.")
