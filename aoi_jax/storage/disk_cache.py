"""Results that are slow to find and small, kept in the command's cache folder between runs."""

import contextlib
import os
import uuid
from pathlib import Path

from aoi_jax.storage import records, source_version
from aoi_jax.storage.keys import key_for
from aoi_jax.storage.records import Record

FORMAT_VERSION = 1
folder: Path | None = None  # only the command sets it


def _name(key: str) -> str:
    """Unlike stored results, these are not shared between releases."""
    return f"{key_for(source_version.running(), key)}.npz"


def read(key: str) -> Record | None:
    """None for anything that cannot be used: it is only a cache."""
    with contextlib.suppress(OSError, records.DamagedRecord):
        if folder is not None:
            record, version = records.decode((folder / _name(key)).read_bytes())
            return record if version == FORMAT_VERSION else None
    return None


def write(key: str, record: Record) -> None:
    if folder is not None:
        staged = folder / uuid.uuid4().hex
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                staged.write_bytes(records.encode(record, FORMAT_VERSION))
                os.replace(staged, folder / _name(key))
            finally:
                staged.unlink(missing_ok=True)
