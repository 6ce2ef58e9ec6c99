"""Import the Python files that `--policies` names, and send their text to a cluster's workers.

A worker may not see the user's files. So this module records the text of each one, and of the
modules that it imports from its own folder.
"""

import hashlib
import importlib
import sys
import threading
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import decode_source
from pathlib import Path
from typing import NamedTuple

from aoi_jax.config.code_lines import describe_line, one_line_summary, user_line
from aoi_jax.errors import InputError


class _SourceFile(NamedTuple):
    path: str
    text: str


class Shipment(NamedTuple):
    """The user's modules, as they are sent to a cluster's worker."""

    sources: Mapping[str, _SourceFile]  # by module name, in the order in which to execute them
    sweep_id: str  # a name that no other sweep has


_recorded_sources: dict[str, _SourceFile] = {}
_user_folders: set[Path] = set()  # the folders of the files that `--policies` named
_install_lock = threading.Lock()
_installed_sweeps: set[str] = set()  # the sweeps whose modules this process already has


def _execute_as_module(name: str, source: _SourceFile) -> types.ModuleType:
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = source.path
    exec(compile(source.text, source.path, "exec", dont_inherit=True), vars(module))
    return module


def _record_sources(module_names: list[str]) -> None:
    """Record the text of those of these imported modules that lie in one of the user's folders."""
    for name in module_names:
        file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
        if file.parent in _user_folders and file.suffix == ".py" and name not in _recorded_sources:
            _recorded_sources[name] = _SourceFile(str(file), decode_source(file.read_bytes()))


@contextmanager
def recording_imports() -> Iterator[None]:
    """Record the user's modules that are first imported inside this context.

    A policy's or a model's methods may import more of them when they are called.
    """
    modules_before = set(sys.modules)
    yield
    _record_sources([name for name in list(sys.modules) if name not in modules_before])


def _import_and_record(file_or_module: str) -> types.ModuleType:
    path = Path(file_or_module).expanduser().resolve()
    could_be_module_name = file_or_module.replace(".", "_").isidentifier()
    is_file = path.is_file() or file_or_module.endswith(".py") or not could_be_module_name
    folder = path.parent if is_file else Path.cwd()
    modules_before = set(sys.modules)
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # so that it can import the modules that lie beside it
    if is_file:
        text = decode_source(path.read_bytes())
        # The module is named by a hash. The file's name may also be a library's, and another run
        # may send different code under that name to the same workers.
        name = f"own_{hashlib.sha256(f'{path}{text}'.encode()).hexdigest()[:12]}"
        module = _execute_as_module(name, _SourceFile(str(path), text))
    else:
        module = importlib.import_module(file_or_module)
    _user_folders.add(folder)
    # A worker executes the modules in the recorded order, so this one must follow its imports.
    _recorded_sources.pop(module.__name__, None)
    imported = [
        name for name in sys.modules if name not in modules_before and name != module.__name__
    ]
    _record_sources([*imported, module.__name__])
    return module


def import_user_module(file_or_module: str) -> types.ModuleType:
    """Import a file by its path, or a module by its name from `sys.path` or the working directory.

    Raises:
        InputError: If it cannot be found, or if running it raises an error.
    """
    try:
        return _import_and_record(file_or_module)
    except Exception as error:
        problem = one_line_summary(error)
        if place := user_line(error):
            raise InputError(f"{describe_line(*place)}: {problem}. Fix that line.") from None
        fix = "Give the path of a Python file, or the name of a module."
        raise InputError(f"--policies {file_or_module}: {problem}. {fix}") from None


def pack(sweep_id: str) -> Shipment:
    """Return all the user's modules that have been recorded, for a worker to `install`."""
    _installed_sweeps.add(sweep_id)  # a worker that is a thread of this process has them already
    return Shipment(dict(_recorded_sources), sweep_id)


def install(shipment: Shipment) -> None:
    """Execute the user's modules on a worker, once for each sweep.

    A new sweep executes them again, since they may read data files that have changed.
    """
    with _install_lock:
        if shipment.sweep_id in _installed_sweeps:
            return
        for name, source in shipment.sources.items():
            try:
                _execute_as_module(name, source)
            except ImportError:
                raise
            except Exception as error:
                file_name = Path(source.path).name
                problem = f"a worker cannot run {file_name}: {one_line_summary(error)}."
                fix = "Give every worker the files it reads."
                raise InputError(f"scheduler: {problem} {fix}") from None
        _installed_sweeps.clear()
        _installed_sweeps.add(shipment.sweep_id)
