"""Who does the work: a thread for each local device, or a dask.distributed cluster."""

import functools
import json
from collections.abc import Callable
from concurrent.futures import Executor
from importlib import metadata
from typing import Any, NamedTuple

import jax

from aoi_jax.errors import InputError
from aoi_jax.storage.source_version import __version__


class Machine(NamedTuple):
    """Where the user asked for a sweep to run."""

    devices: int | None = None
    platform: str | None = None
    memory: str | int | None = None
    scheduler: Any = None
    backend: str = "auto"

    @property
    def compiles(self) -> bool:
        """Whether rollouts may run on the compiled kernel."""
        if self.backend not in ("auto", "xla"):
            raise InputError(f"backend: {self.backend!r} is not a back end. Use auto or xla.")
        return self.backend == "auto"


class Workers(NamedTuple):
    """Workers of one kind."""

    size: int
    memory: int  # for all of them together
    job_memory: int  # the most that one job can have. Only CPU threads can pool their memory.
    on_gpu: bool  # whether work is laid out for a GPU
    description: str
    executor: Callable[[int], Executor]  # for this many at once
    watch: Callable[[], None] | None = None  # for a cluster: warns, and then raises, if it stalls
    compiles: bool = True  # whether rollouts may run on the compiled kernel

    @property
    def remote(self) -> bool:
        return self.watch is not None

    def backend_for(self, needs_xla: bool) -> str:
        """The name of the back end that runs a policy's rollouts here."""
        return "xla" if needs_xla or not self.compiles else "ptx" if self.on_gpu else "llvm"

    def room_for(self, job_bytes: int) -> int:
        """How many jobs of a size can run at once."""
        return max(1, min(self.size, self.memory // job_bytes))


@functools.cache
def _versions() -> str:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return json.dumps({"aoi_jax": __version__} | libraries)


def provenance() -> dict[str, str]:
    """The software and the device that this thread computes with."""
    return {"versions": _versions(), "device": jax.device_put(0).device.device_kind}
