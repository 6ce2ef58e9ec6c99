"""JAX's cache of compiled code, as the command sets it up. The library leaves it alone."""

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

_CACHE_ERROR = r"Error (\w+) persistent compilation cache entry for '([\w.-]+)"


def _processor() -> str:
    """A name for this kind of CPU: a cluster's nodes share a home folder, but not instructions."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{zlib.crc32(features.encode()):08x}"


def _drop_torn_entries(folder: Path) -> None:
    """JAX never overwrites an entry, so one that a full disk or a kill cut short would stay.

    It warns when it cannot read one, naming the function, and then compiles and tries to write.
    """
    show = warnings.showwarning

    def on_warning(message: Any, *rest: Any, **more: Any) -> None:
        found = re.match(_CACHE_ERROR, str(message))
        if not found:
            return show(message, *rest, **more)
        with contextlib.suppress(OSError):
            for entry in folder.glob(f"{found[2]}-*-cache") if found[1] == "reading" else ():
                entry.unlink(missing_ok=True)

    warnings.filterwarnings("always", "Error (reading|writing) persistent compilation cache")
    warnings.showwarning = on_warning


def use_compile_cache() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        # The cache holds executable code, so it lives where only this user can write.
        cache = platformdirs.user_cache_path("aoi_jax")
        with contextlib.suppress(OSError):
            cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(cache, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(cache / _processor()))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder := jax.config.values["jax_compilation_cache_dir"]:
        _drop_torn_entries(Path(folder))
        if jax.config.values["jax_enable_compilation_cache"]:
            disk_cache.folder = Path(folder, "records")
