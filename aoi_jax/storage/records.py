"""Named arrays in one file: NumPy's `.npz`, without pickle, with a format version and checksums."""

import io
from collections.abc import Mapping

import numpy as np

Record = dict[str, np.ndarray]


class DamagedRecord(ValueError):
    """The bytes are not a whole record."""


def encode(record: Mapping[str, np.ndarray], version: int) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, format_version=np.int64(version), **record)
    return buffer.getvalue()


def decode(content: bytes) -> tuple[Record, int]:
    """The record and its format version."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
            record = {name: np.asarray(archive[name]) for name in archive.files}
        return record, int(record.pop("format_version"))
    except Exception as error:  # zipfile, zlib and NumPy raise nearly every kind for bad bytes
        raise DamagedRecord(str(error)) from error
