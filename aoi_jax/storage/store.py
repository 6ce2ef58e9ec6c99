"""Finished work, one record a file, named by a hash of all that determines it."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from aoi_jax.errors import InputError
from aoi_jax.storage import records
from aoi_jax.storage.folder import Folder
from aoi_jax.storage.records import Record

FORMAT_VERSION = 2  # a record of version 1 only lacks some arrays


class Store:
    """Without a folder, it only holds this run's records."""

    def __init__(self, folder: Folder | None = None, warn: Callable[[str], None] = print) -> None:
        self._folder, self._warn = folder, warn
        self._records: dict[str, Record | None] = {}

    def _path(self, folder: Folder, key: str) -> Path:
        return folder.private / "store" / key[:2] / f"{key}.npz"

    def get(self, key: str) -> Record | None:
        if key not in self._records and self._folder is not None:
            self._records[key] = self._read(self._path(self._folder, key), key)
        return self._records.get(key)

    def __getitem__(self, key: str) -> Record:
        record = self.get(key)
        assert record is not None, key
        return record

    def _read(self, path: Path, key: str) -> Record | None:
        try:
            record, version = records.decode(path.read_bytes())
            if version > FORMAT_VERSION:
                mend = "Upgrade, or choose another folder with --out."
                raise InputError(f"{path}: was stored by a newer aoi_jax. {mend}")
            if record.pop("key", None) == key:
                return None if "failure" in record else record  # version 0.1.0 stored failures
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (records.DamagedRecord, OSError):
            pass
        self._warn(f"{path} is damaged, so its work is done again.")
        return None

    def put(self, key: str, record: Record) -> None:
        """A failure is remembered only for this run, since another release may do better."""
        self._records[key] = record
        if self._folder is not None and "failure" not in record:
            # Not synced: a record that a power cut tears fails its checksums, and is recomputed.
            content = records.encode({**record, "key": np.array(key)}, FORMAT_VERSION)
            self._folder.replace({self._path(self._folder, key): content}, durable=False)
