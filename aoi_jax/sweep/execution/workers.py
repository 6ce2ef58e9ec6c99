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

    def check(self) -> None:
        """Raise `InputError` if the platform or the back end has no known name."""
        if self.platform not in (None, "cpu", "gpu"):
            raise InputError(
                f"platform: {self.platform!r} is not a kind of device. Use cpu or gpu."
            )
        if self.backend not in ("auto", "xla"):
            raise InputError(f"backend: {self.backend!r} is not a back end. Use auto or xla.")


class Need(NamedTuple):
    """The bytes that a job needs in the host's memory, and in that of a GPU."""

    host: int
    gpu: int = 0


class Workers(NamedTuple):
    """A pool of workers of one kind: CPU threads, a thread for each GPU, or a cluster's threads.

    Attributes:
        size: The number of workers.
        memory: The bytes of the host's memory that all running jobs may use together.
        job_memory: Those that one job may use. That is all of `memory` for threads of this process,
            and one worker's part of it on a cluster.
        on_gpu: Whether the work is laid out for a GPU.
        description: The name of the pool in messages, such as "2 x cpu".
        executor: Makes an executor for a given number of jobs at once.
        watch: For a cluster, a function to call while waiting. It warns if no worker can take a
            job, and raises if that lasts.
        compiles: Whether rollouts may run on the compiled kernel.
        gpu_memory: The bytes that one job may use on its GPU.
        fallback: For GPUs, the pool of CPUs that takes over if one of them fails.
    """

    size: int
    memory: int
    job_memory: int
    on_gpu: bool
    description: str
    executor: Callable[[int], Executor]
    watch: Callable[[], None] | None = None
    compiles: bool = True
    gpu_memory: int = 0
    fallback: "Workers | None" = None

    @property
    def is_cluster(self) -> bool:
        return self.watch is not None

    @property
    def solver_memory(self) -> int:
        """The bytes that a solve may use. On a GPU, its arrays are copied to the host too."""
        return min(self.job_memory, self.gpu_memory) if self.on_gpu else self.job_memory

    def has_room_for(self, need: Need) -> bool:
        return need.host <= self.job_memory and need.gpu <= self.gpu_memory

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
