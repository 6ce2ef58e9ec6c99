"""The output folder.

Only one run uses it at a time, each file is written atomically, and a file that the user has made
or changed is never overwritten or deleted.
"""

import errno
import hashlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

from aoi_jax.errors import InputError, RunError

# The error codes with which a file system says that it does not support locks.
_LOCKS_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class Folder:
    """An output folder that is ready for writing. Use `open_folder` to get one.

    For each file that it publishes, it keeps an empty marker file, named by the hash of the
    content. A file counts as *ours*, and may be replaced, only if its content has such a marker.

    Attributes:
        path: The folder itself.
        private: The hidden subfolder for the store, the lock and the markers.
        staging: Where files are written before they are renamed into place.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.private = path / ".aoi_jax"
        self.staging = self.private / "staging"
        self._markers = self.private / "written"

    def _is_ours(self, path: Path) -> bool:
        if path.is_symlink() or not os.access(path, os.R_OK) or not path.is_file():
            return False
        with path.open("rb") as file:
            content_hash = hashlib.file_digest(file, "sha256").hexdigest()
        return (self._markers / content_hash).exists()

    def claim(self, names: Iterable[str]) -> None:
        """Raise `InputError` if any of these files exists and is not ours."""
        for name in names:
            path = self.path / name
            if os.path.lexists(path) and not self._is_ours(path):
                raise InputError(
                    f"{path}: was not written by aoi_jax here, or has been changed since, so it"
                    " will not be overwritten. Move it away, or choose another folder with --out."
                )

    def discard(self, names: Iterable[str]) -> list[str]:
        """Delete those of these files that are ours, and return their names."""
        ours = [name for name in names if self._is_ours(self.path / name)]
        for name in ours:
            (self.path / name).unlink()
        return ours

    def replace(self, files: Mapping[Path, bytes], *, durable: bool) -> None:
        """Write files atomically, without checking whether they are ours.

        All are written to `staging` before any is renamed into place, so that a full disk changes
        none of them.

        Args:
            files: The content for each path.
            durable: Whether to wait until the content is on the disk, so that a power cut cannot
                leave a part of a file.

        Raises:
            RunError: If a file cannot be written.
        """
        staged = {path: self.staging / uuid.uuid4().hex for path in files}
        try:
            for path, content in files.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                with staged[path].open("wb") as file:
                    file.write(content)
                    if durable:
                        file.flush()
                        os.fsync(file.fileno())
            for path in files:
                os.replace(staged[path], path)
        except OSError as error:
            for leftover in staged.values():
                leftover.unlink(missing_ok=True)
            raise RunError(
                f"{path}: cannot be written ({error.strerror}). Finished work is kept: free some "
                "space or fix the folder, and run the same command again."
            ) from None

    def publish(self, files: Mapping[str, bytes]) -> None:
        """Write files for the user, by name, and mark them as ours. It raises as `claim` does."""
        self.claim(files)
        hashes = (hashlib.sha256(content).hexdigest() for content in files.values())
        markers = {self._markers / content_hash: b"" for content_hash in hashes}
        outputs = {self.path / name: content for name, content in files.items()}
        # The markers go first, so that an interruption cannot leave a file of ours without one.
        self.replace(markers | outputs, durable=True)


def _lock(folder: Folder, warn: Callable[[str], None]) -> filelock.BaseFileLock | None:
    """Lock the folder, or raise `InputError` if another run has locked it.

    The operating system releases the lock if the process is killed. Some network file systems have
    no locks, and then this warns and returns None.
    """
    lock = filelock.FileLock(folder.private / "lock", timeout=0)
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
    folder = Folder(Path(os.path.expanduser(path)))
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
