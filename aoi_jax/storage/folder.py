"""The output folder: one run at a time, atomic writes, and no harm to files that are not ours."""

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

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


class Folder:
    """Made by `open_folder`. A file is ours if we once wrote exactly its bytes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.private = path / ".aoi_jax"
        self.staging = self.private / "staging"
        self._ledger = self.private / "written"

    def _is_ours(self, path: Path) -> bool:
        if path.is_symlink() or not os.access(path, os.R_OK) or not path.is_file():
            return False
        with path.open("rb") as file:
            return (self._ledger / hashlib.file_digest(file, "sha256").hexdigest()).exists()

    def claim(self, names: Iterable[str]) -> None:
        for path in (self.path / name for name in names):
            if os.path.lexists(path) and not self._is_ours(path):
                raise InputError(
                    f"{path}: was not written by aoi_jax here, or has been changed since, so it"
                    " will not be overwritten. Move it away, or choose another folder with --out."
                )

    def discard(self, names: Iterable[str]) -> None:
        for path in (self.path / name for name in names):
            if self._is_ours(path):
                path.unlink()

    def replace(self, files: Mapping[Path, bytes], *, durable: bool) -> None:
        """Stage every file before any is renamed, so that a full disk changes none of them."""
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
                "space or mend the folder, and run the same command again."
            ) from None

    def publish(self, files: Mapping[str, bytes]) -> None:
        self.claim(files)
        hashes = (hashlib.sha256(content).hexdigest() for content in files.values())
        entries = {self._ledger / own: b"" for own in hashes}
        self.replace(entries | {self.path / name: own for name, own in files.items()}, durable=True)


def _lock(folder: Folder, warn: Callable[[str], None]) -> filelock.BaseFileLock | None:
    """The system frees the lock if the process is killed. Some network file systems have none."""
    lock = filelock.FileLock(folder.private / "lock", timeout=0)
    try:
        lock.acquire()
        return lock
    except filelock.Timeout:
        mend = "Wait for it, or choose another with --out."
        raise InputError(f"{folder.path}: another run is using this folder. {mend}") from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
    warn(f"{folder.path}: its file system has no locks. See that no other run uses this folder.")
    return None


@contextmanager
def open_folder(
    path: str | os.PathLike[str], warn: Callable[[str], None] = print
) -> Iterator[Folder]:
    folder = Folder(Path(os.path.expanduser(path)))
    with ExitStack() as stack:
        try:
            folder.private.mkdir(parents=True, exist_ok=True)
            if lock := _lock(folder, warn):
                stack.callback(lock.release)
                shutil.rmtree(folder.staging, ignore_errors=True)
            folder.staging.mkdir(exist_ok=True)
            (folder.staging / "probe").write_bytes(b"writable")
            if not os.access(folder.path, os.W_OK):
                raise PermissionError(0, "Permission denied")
        except OSError as error:
            mend = "Choose another folder with --out."
            raise InputError(f"{path}: cannot be written to ({error.strerror}). {mend}") from None
        yield folder
