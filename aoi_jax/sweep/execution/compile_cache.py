"""Turn on JAX's disk cache of compiled code, so that later commands start faster.

This sets global options of JAX, so only the command calls it. The library's functions never do.
"""

import contextlib
import os
import platform
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

import jax
import platformdirs

from aoi_jax.storage import disk_cache

_CACHE_WARNING = (
    r"Error (?P<action>\w+) persistent compilation cache entry for '(?P<function>[\w.-]+)"
)


def _processor_name() -> str:
    """Return a name for this CPU's instruction set.

    Each gets its own cache, since a cluster's nodes may share a home folder and differ in CPU.
    """
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{zlib.crc32(features.encode()):08x}"


def _delete_unreadable_entries_on_warning(folder: Path) -> None:
    """Hide JAX's warnings about its cache, and delete the entries that it fails to read.

    JAX never overwrites an entry, so one that was cut short by a full disk or a killed process
    would stay for ever. When JAX cannot read an entry, it warns with the function's name, compiles
    the function, and tries to write the entry. Deleting it during the warning lets that succeed.
    """
    show_warning = warnings.showwarning

    def on_warning(message: Any, *args: Any, **kwargs: Any) -> None:
        match = re.match(_CACHE_WARNING, str(message))
        if not match:
            show_warning(message, *args, **kwargs)
        elif match["action"] == "reading":
            with contextlib.suppress(OSError):
                for entry in folder.glob(f"{match['function']}-*-cache"):
                    entry.unlink(missing_ok=True)

    warnings.filterwarnings("always", "Error (reading|writing) persistent compilation cache")
    warnings.showwarning = on_warning


def use_compile_cache() -> None:
    """Turn on JAX's cache, and the package's own beside it. A folder that the user set is kept."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # The cache holds executable code, so it lives where only this user can write.
        user_cache = platformdirs.user_cache_path("aoi_jax")
        with contextlib.suppress(OSError):
            user_cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(user_cache, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(user_cache / _processor_name()))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder := jax.config.values["jax_compilation_cache_dir"]:
        _delete_unreadable_entries_on_warning(Path(folder))
        if jax.config.values["jax_enable_compilation_cache"]:
            disk_cache.folder = Path(folder, "records")
