"""A cache on disk for small results that are slow to compute. It lasts between runs.

It is only a cache, so a failure to read or write it is never an error.
"""

import contextlib
import os
import uuid
from pathlib import Path

from aoi_jax.storage import records
from aoi_jax.storage.keys import key_for
from aoi_jax.storage.records import Record

FORMAT_VERSION = 1
folder: Path | None = None  # The cache is off while this is None. Only the command sets it.


def read(key: str) -> Record | None:
    """Return the cached record, or None if it is missing, damaged or in another format."""
    if folder is None:
        return None
    try:
        record, version = records.decode((folder / f"{key_for(key)}.npz").read_bytes())
    except (OSError, records.DamagedRecord):
        return None
    return record if version == FORMAT_VERSION else None


def write(key: str, record: Record) -> None:
    """Cache a record. It is written under a temporary name, so no reader sees a part of it."""
    if folder is None:
        return
    temporary = folder / uuid.uuid4().hex
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            temporary.write_bytes(records.encode(record, FORMAT_VERSION))
            os.replace(temporary, folder / f"{key_for(key)}.npz")
        finally:
            temporary.unlink(missing_ok=True)
