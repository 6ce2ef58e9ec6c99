"""Results that are slow to find and small, kept in the command's cache folder between runs."""

import contextlib
import os
import uuid
from pathlib import Path

from aoi_jax import __version__, records
from aoi_jax.records import Record

FORMAT_VERSION = 1
folder: Path | None = None  # only the command sets it


def read(key: str) -> Record | None:
    """None for anything that cannot be used: it is only a cache."""
    with contextlib.suppress(OSError, records.DamagedRecord):
        if folder is not None:
            record, version = records.decode((folder / f"{__version__}-{key}.npz").read_bytes())
            return record if version == FORMAT_VERSION else None
    return None


def write(key: str, record: Record) -> None:
    if folder is not None:
        staged = folder / uuid.uuid4().hex
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                staged.write_bytes(records.encode(record, FORMAT_VERSION))
                os.replace(staged, folder / f"{__version__}-{key}.npz")
            finally:
                staged.unlink(missing_ok=True)
