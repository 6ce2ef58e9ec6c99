"""The file format of a *record*, which is a dict of named arrays.

It is NumPy's `.npz`, with a format version added. That is a zip archive, so its checksums reveal
damage. Pickle is turned off, so reading a file never runs code.
"""

import io
from collections.abc import Mapping

import numpy as np

Record = dict[str, np.ndarray]

# A record this large holds histograms of ages, which are mostly zeros.
_COMPRESSED_FROM_BYTES = 20_000_000


class DamagedRecord(ValueError):
    """The bytes are not a complete, readable record."""


def encode(record: Mapping[str, np.ndarray], version: int) -> bytes:
    buffer = io.BytesIO()
    is_large = sum(np.asarray(array).nbytes for array in record.values()) > _COMPRESSED_FROM_BYTES
    save = np.savez_compressed if is_large else np.savez
    save(buffer, allow_pickle=False, format_version=np.int64(version), **record)
    return buffer.getvalue()


def decode(content: bytes) -> tuple[Record, int]:
    """Return the record and its format version, or raise `DamagedRecord`."""
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content), allow_pickle=False) as archive:
            record = {name: np.asarray(archive[name]) for name in archive.files}
        return record, int(record.pop("format_version"))
    except Exception as error:
        # For bad bytes, zipfile, zlib and NumPy raise nearly every kind of exception.
        raise DamagedRecord(str(error)) from error
