"""The output folder.

Only one run uses it at a time, and each file is written atomically. No output is ever destroyed. A
file that the user has made or changed is left alone, and one of ours moves to `previous/DATE-TIME/`
before it is replaced or removed.
"""

import errno
import hashlib
import itertools
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from aoi_jax.config.units import first_few
from aoi_jax.errors import InputError, RunError

# The error codes with which a file system says that it does not support locks.
_LOCKS_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_MAX_FILES_NAMED = 4


def _hash_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write_error(path: Path, error: OSError) -> RunError:
    return RunError(
        f"{path}: cannot be written ({error.strerror}). Finished work is kept: free some space or"
        " fix the folder, and run the same command again."
    )


class Folder:
    """An output folder that is ready for writing. Use `open_folder` to get one.

    For each file that it publishes, it keeps an empty marker file, named by the hash of the
    content. A file counts as *ours*, and may be replaced, only if its content has such a marker.

    Attributes:
        path: The folder itself.
        private: The hidden subfolder for the store, the lock and the markers.
        staging: Where files are written before they are renamed into place.
    """

    def __init__(self, path: Path, warn: Callable[[str], None] = print) -> None:
        self._warn = warn
        self.path = path
        self.private = path / ".aoi_jax"
        self.staging = self.private / "staging"
        self._markers = self.private / "written"

    def _is_ours(self, path: Path) -> bool:
        if path.is_symlink() or not os.access(path, os.R_OK) or not path.is_file():
            return False
        return (self._markers / _hash_of(path)).exists()

    def claim(self, names: Iterable[str]) -> None:
        """Raise `InputError` if any of these files exists and is not ours."""
        for name in names:
            path = self.path / name
            if os.path.lexists(path) and not self._is_ours(path):
                raise InputError(
                    f"{path}: was not written by aoi_jax here, or has been changed since, so it"
                    " will not be overwritten. Move it away, or choose another folder with --out."
                )

    @contextmanager
    def _staged(self, files: Mapping[Path, bytes], durable: bool) -> Iterator[None]:
        """Write files to `staging`, and rename them into place once the `with` block has ended.

        So a full disk changes none of them. If they are `durable`, this waits until their content
        is on the disk, so that a power cut cannot leave a part of a file.
        """
        staged = {path: self.staging / uuid.uuid4().hex for path in files}
        path = self.path
        try:
            for path, content in files.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                with staged[path].open("wb") as file:
                    file.write(content)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
            yield
            for path in files:
                os.replace(staged[path], path)
        except OSError as error:
            raise _write_error(path, error) from None
        finally:
            for leftover in staged.values():
                leftover.unlink(missing_ok=True)

    def write_record(self, path: Path, content: bytes) -> None:
        """Write a file of the store atomically, or raise `RunError`.

        There is no need to wait for the disk. If a power cut damages the file, it fails its
        checksums, and its work is done again.
        """
        with self._staged({path: content}, durable=False):
            pass

    def _keep_copies(self, names: Iterable[str]) -> Path:
        """Copy outputs to a new folder under `previous/`, which appears whole or not at all."""
        copies = Folder(self.staging / uuid.uuid4().hex)
        previous = self.path / "previous"
        try:
            copies._markers.mkdir(parents=True)
            for name in names:
                copy = copies.path / name
                shutil.copy2(self.path / name, copy)
                (copies._markers / _hash_of(copy)).touch()  # `--redraw` then works there too.
                with copy.open("rb") as file:
                    os.fsync(file.fileno())
            previous.mkdir(exist_ok=True)
            now = time.strftime("%Y-%m-%d-%H%M%S")
            numbered = (previous / f"{now}-{number}" for number in itertools.count(2))
            candidates = itertools.chain([previous / now], numbered)
            return copies.path.rename(next(path for path in candidates if not path.exists()))
        except OSError as error:
            shutil.rmtree(copies.path, ignore_errors=True)
            raise _write_error(previous, error) from None

    def publish(self, files: Mapping[str, bytes], outdated: Iterable[str] = ()) -> None:
        """Write files for the user, by name, and take away those of ours that are `outdated`.

        Whatever that replaces or removes is kept under `previous/`, and a warning says so. A file
        that already has the right content is left as it is.

        Raises:
            InputError: As `claim` does.
            RunError: If a file cannot be written. The earlier outputs then stay where they are.
        """
        self.claim(files)
        hashes = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
        existing = {name: _hash_of(path) for name in files if (path := self.path / name).exists()}
        changed = [name for name in files if existing.get(name) != hashes[name]]
        removed = [
            name for name in outdated if name not in files and self._is_ours(self.path / name)
        ]
        displaced = [name for name in changed if name in existing] + removed
        # The markers go first, so that an interruption cannot leave a file of ours without one.
        markers = {self._markers / hashes[name]: b"" for name in changed}
        outputs = {self.path / name: files[name] for name in changed}
        with self._staged(markers | outputs, durable=True):
            if displaced:
                kept_in = self._keep_copies(displaced)
                names = first_few(displaced, _MAX_FILES_NAMED)
                self._warn(f"moved the earlier {names} to {kept_in}.")
            # These go before the new files come, so that they never stand beside other results.
            for name in removed:
                (self.path / name).unlink()


def _lock(folder: Folder, warn: Callable[[str], None]) -> filelock.BaseFileLock | None:
    """Lock the folder, or raise `InputError` if another run has locked it.

    The operating system releases the lock if the process is killed. Some network file systems have
    no locks, and then this warns and returns None. A marker file is no substitute there, because
    one that a killed run leaves behind would lock other machines out for good.
    """
    lock = filelock.FileLock(folder.private / "lock", timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
        return lock
    except filelock.Timeout:
        advice = "Wait for it, or choose another with --out."
        raise InputError(f"{folder.path}: another run is using this folder. {advice}") from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _LOCKS_UNSUPPORTED:
            raise
    warn(f"{folder.path}: its file system has no locks. See that no other run uses this folder.")
    return None


@contextmanager
def open_folder(
    path: str | os.PathLike[str], warn: Callable[[str], None] = print
) -> Iterator[Folder]:
    """Create an output folder if necessary, and keep it locked for a `with` block.

    Raises:
        InputError: If the folder cannot be written to, or another run is using it.
    """
    folder = Folder(Path(os.path.expanduser(path)), warn)
    with ExitStack() as stack:
        try:
            folder.private.mkdir(parents=True, exist_ok=True)
            if lock := _lock(folder, warn):
                stack.callback(lock.release)
                # With the lock held, any staged files must be left over from a run that has ended.
                shutil.rmtree(folder.staging, ignore_errors=True)
            folder.staging.mkdir(exist_ok=True)
            # Find out now, and not after a long computation, whether writing works.
            (folder.staging / "probe").write_bytes(b"writable")
            if not os.access(folder.path, os.W_OK):
                raise PermissionError(0, "Permission denied")
        except OSError as error:
            advice = "Choose another folder with --out."
            raise InputError(f"{path}: cannot be written to ({error.strerror}). {advice}") from None
        yield folder
