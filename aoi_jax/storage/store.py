"""The store: a sweep's finished work, kept in its output folder so that the sweep can resume.

Each record is one file. It is named by its key, a hash of everything that determines the result.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from aoi_jax.errors import InputError
from aoi_jax.storage import records
from aoi_jax.storage.folder import Folder
from aoi_jax.storage.records import Record

FORMAT_VERSION = 2


class Store:
    """Records by key. Without a folder, they are only held in memory, for this run.

    A record with an entry "failure" says that its computation failed. `warn` is called with a
    message for each damaged file.
    """

    def __init__(self, folder: Folder | None = None, warn: Callable[[str], None] = print) -> None:
        self._folder = folder
        self._warn = warn
        self._records: dict[str, Record | None] = {}

    def _path(self, folder: Folder, key: str) -> Path:
        return folder.private / "store" / key[:2] / f"{key}.npz"

    def get(self, key: str) -> Record | None:
        """Return the record for a key, or None if its work still has to be done.

        Raises:
            InputError: If the record was stored in a newer format than this release can read.
        """
        if key not in self._records and self._folder is not None:
            self._records[key] = self._read(self._path(self._folder, key), key)
        return self._records.get(key)

    def __getitem__(self, key: str) -> Record:
        """Return a record that is known to be there."""
        record = self.get(key)
        assert record is not None, key
        return record

    def _read(self, path: Path, key: str) -> Record | None:
        try:
            record, version = records.decode(path.read_bytes())
            if version > FORMAT_VERSION:
                advice = "Upgrade, or choose another folder with --out."
                raise InputError(f"{path}: was stored by a newer aoi_jax. {advice}")
            if record.pop("key", None) == key:
                return record
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (records.DamagedRecord, OSError):
            pass
        # The file is unreadable, or it holds the record of another key.
        self._warn(f"{path} is damaged, so its work is done again.")
        return None

    def put(self, key: str, record: Record) -> None:
        """Keep a record. A failure is not written to disk, so that a later run tries again."""
        self._records[key] = record
        if self._folder is not None and "failure" not in record:
            content = records.encode({**record, "key": np.array(key)}, FORMAT_VERSION)
            self._folder.write_record(self._path(self._folder, key), content)
