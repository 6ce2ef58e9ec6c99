"""Where the user asked for a sweep to run, and the pools of workers that run it."""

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
    """Where the user asked for a sweep to run. Each field is the argument of `run` of that name."""

    devices: int | None = None
    platform: str | None = None
    memory: str | int | None = None
    scheduler: Any = None
    backend: str = "auto"

    @property
    def compiles(self) -> bool:
        """Whether rollouts may run on the compiled kernel, and not only on XLA."""
        if self.backend not in ("auto", "xla"):
            raise InputError(f"backend: {self.backend!r} is not a back end. Use auto or xla.")
        return self.backend == "auto"


class Workers(NamedTuple):
    """A pool of workers of one kind: CPU threads, a thread for each GPU, or a cluster's threads.

    Attributes:
        size: The number of workers.
        memory: The bytes that all running jobs may use together.
        job_memory: The bytes that one job may use. That is all of `memory` for CPU threads, which
            share one address space, and one worker's part of it otherwise.
        on_gpu: Whether the work is laid out for a GPU.
        description: The name of the pool in messages, such as "2 x cpu".
        executor: Makes an executor for a given number of jobs at once.
        watch: For a cluster, a function to call while waiting. It warns if no worker can take a
            job, and raises if that lasts.
        compiles: Whether rollouts may run on the compiled kernel.
    """

    size: int
    memory: int
    job_memory: int
    on_gpu: bool
    description: str
    executor: Callable[[int], Executor]
    watch: Callable[[], None] | None = None
    compiles: bool = True

    @property
    def is_cluster(self) -> bool:
        return self.watch is not None

    def backend_for(self, needs_xla: bool) -> str:
        """Return the name of the back end that runs a policy's rollouts in this pool."""
        if needs_xla or not self.compiles:
            return "xla"
        return "ptx" if self.on_gpu else "llvm"

    def jobs_at_once(self, job_bytes: int) -> int:
        """Return how many jobs of this size can run at the same time, which is at least one."""
        return max(1, min(self.size, self.memory // job_bytes))


@functools.cache
def _versions_as_json() -> str:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return json.dumps({"aoi_jax": __version__} | libraries)


def provenance() -> dict[str, str]:
    """Return the versions of the software, and the kind of device, that this thread uses."""
    return {"versions": _versions_as_json(), "device": jax.device_put(0).device.device_kind}
