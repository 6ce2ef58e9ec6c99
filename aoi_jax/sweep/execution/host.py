"""How much of this machine a process may use, under a container or a batch system."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

RUNTIME_BYTES = 400_000_000  # Python with JAX and its compiler, before any work
_ROOT = Path("/")


def _cgroup_numbers(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in some files, for this process's control group and for each one above it.

    A limit anywhere on the way binds. Groups with no such files, or with no limit, are left out.
    """
    try:
        memberships = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in memberships):
        if not controllers or controller in controllers.split(","):  # none are named in version 2
            mount = _ROOT / "sys/fs/cgroup" / (controllers and controller)
            for folder in (Path(group), *Path(group).parents):
                files = [mount / folder.relative_to("/") / name for name in names]
                if all(os.access(file, os.R_OK) for file in files):
                    words = [word for file in files for word in file.read_text().split()]
                    if words and all(word.isdigit() for word in words):
                        yield [int(word) for word in words]


def _slurm(name: str) -> int:
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdigit() else 0


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [*_cgroup_numbers("cpu", "cpu.max")]
    quotas += _cgroup_numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    limits = [math.ceil(quota / period) for quota, period in quotas]
    limits += _slurm("CPUS_PER_TASK"), _slurm("CPUS_ON_NODE")
    return min(filter(None, [allowed or 1, *limits]))


def host_memory() -> int:
    """The machine's memory, or the container's or batch job's share of it."""
    files = "memory.max", "memory.high", "memory.limit_in_bytes"
    sizes = [size for name in files for (size,) in _cgroup_numbers("memory", name)]
    job_cores = _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or 1
    megabytes = _slurm("MEM_PER_NODE"), _slurm("MEM_PER_CPU") * job_cores
    sizes += [psutil.virtual_memory().total, *(size * 2**20 for size in megabytes)]
    return min(filter(None, sizes))


def default_budget(limit: int) -> int:
    """Half of a process's memory, or less where the runtime itself takes much of the other half."""
    return max(0, min(limit // 2, int(0.75 * limit) - RUNTIME_BYTES))
