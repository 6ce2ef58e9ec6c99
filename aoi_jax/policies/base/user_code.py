"""The user's own Python files: import those that the command names, and carry them to workers."""

import hashlib
import importlib
import linecache
import sys
import sysconfig
import threading
import traceback
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import decode_source
from pathlib import Path
from typing import NamedTuple

from aoi_jax.errors import InputError

Sources = Mapping[str, tuple[str, str]]  # by module: its file and its text, in the order of import
_loaded: dict[str, tuple[str, str]] = {}
_folders: set[Path] = set()  # those that hold the files which the command named
_LIBRARIES = (*sysconfig.get_paths().values(), str(Path(__file__).parents[2]), "<frozen", "<string")


def where(file: str, line: int | None) -> str:
    """Such as `mine.py:7`, and then the line's text."""
    text = linecache.getline(file, line or 0).strip()
    return f"{Path(file).name}:{line}" + f" `{text[:80]}`" * bool(text)


def user_line(error: BaseException) -> tuple[str, int | None] | None:
    """The last place on the way to an error that is in no library."""
    if isinstance(error, SyntaxError) and error.filename:
        return error.filename, error.lineno
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    return (own[-1].filename, own[-1].lineno) if own else None


def one_line_summary(error: BaseException) -> str:
    first = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first[:160].rstrip('.')}"


def _execute(name: str, file: str, text: str) -> types.ModuleType:
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = file
    exec(compile(text, file, "exec", dont_inherit=True), vars(module))
    return module


def _note_sources(modules: list[str]) -> None:
    for name in modules:
        file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
        if file.parent in _folders and file.suffix == ".py" and name not in _loaded:
            _loaded[name] = str(file), decode_source(file.read_bytes())


@contextmanager
def noting_imports() -> Iterator[None]:
    """For a policy's methods, which may import more helpers when they are called."""
    before = set(sys.modules)
    yield
    _note_sources([name for name in list(sys.modules) if name not in before])


def _import(given: str) -> types.ModuleType:
    path = Path(given).expanduser().resolve()
    is_file = path.is_file() or given.endswith(".py") or not given.replace(".", "_").isidentifier()
    folder, before = path.parent if is_file else Path.cwd(), set(sys.modules)
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # for the helpers that lie beside it
    if is_file:
        text = decode_source(path.read_bytes())
        # Its own name may be a library's, and another run may bring other code to the same workers.
        name = f"own_{hashlib.sha256(f'{path}{text}'.encode()).hexdigest()[:12]}"
        module = _execute(name, str(path), text)
    else:
        module = importlib.import_module(given)
    _folders.add(folder)
    _loaded.pop(module.__name__, None)
    helpers = [name for name in sys.modules if name not in before and name != module.__name__]
    _note_sources([*helpers, module.__name__])  # a worker executes them in this order
    return module


def import_user_module(given: str) -> types.ModuleType:
    """A file, or a module on the path or in the working directory."""
    try:
        return _import(given)
    except Exception as error:
        if place := user_line(error):
            raise InputError(
                f"{where(*place)}: {one_line_summary(error)}. Mend that line."
            ) from None
        mend = "Give the path of a Python file, or the name of a module."
        raise InputError(f"--policies {given}: {one_line_summary(error)}. {mend}") from None


class Shipment(NamedTuple):
    """The user's modules, for a cluster's worker, which may not see the files."""

    sources: Sources
    sweep: str  # a name that no other sweep has


_installing = threading.Lock()
_installed_sweeps: set[str] = set()


def pack(sweep: str) -> Shipment:
    _installed_sweeps.add(sweep)  # a worker that is a thread of this process has them already
    return Shipment(dict(_loaded), sweep)


def install(shipment: Shipment) -> None:
    """Execute the modules anew for each sweep, since they may read data files that have changed."""
    with _installing:
        if shipment.sweep in _installed_sweeps:
            return
        try:
            for name, source in shipment.sources.items():
                _execute(name, *source)
        except ImportError:
            raise
        except Exception as error:
            fault = f"a worker cannot run {Path(source[0]).name}: {one_line_summary(error)}."
            raise InputError(f"scheduler: {fault} Give every worker the files it reads.") from None
        _installed_sweeps.clear()
        _installed_sweeps.add(shipment.sweep)
